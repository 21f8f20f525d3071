"""The saved form of an estimator: a versioned tree of plain values and arrays.

Records are tagged with the names below, never with a module, so classes may move. Renaming or
adding a field changes the format: raise FORMAT, and migrate older trees in ``_older/formats.py``.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from .. import kernels
from .._default.effect.linked import (
    Completion,
    FittedBaseline,
    LinkedEffect,
    LinkedError,
    LinkedSlope,
)
from .._default.outcome.adjustment import Adjustment
from .._default.search.links import Link
from .._default.search.surface import Part, Surface
from .._default.treatment.score import Score
from .._default.treatment.spline import Spline
from .._inference.overlap import Support
from .._inference.ratio import Ratio
from .._inference.uncertainty import Uncertainty
from .._inputs.column import Column
from .._inputs.covariates import Covariates
from .._inputs.outcome import Outcome
from .._inputs.schema import Schema
from .._inputs.treatment import Treatment
from .._older.formats import TAG_KEY, upgraded, within
from .._older.kernels import Additive, SmoothRough
from .._older.scores import Trees, TreeScore
from .._solver.basis import Expansion
from ..kernels._base import Function, Product, Sum
from ..kernels._learned import Warp, Warped
from ..kernels._products import LogLinear, Products
from .fitting import Fit
from .model import Contrast, Model

FORMAT = 4

_RECORDS: dict[str, Any] = {
    "fit": Fit,
    "ratio": Ratio,
    "schema": Schema,
    "outcome": Outcome,
    "treatment": Treatment,
    "covariates": Covariates,
    "column": Column,
    "model": Model,
    "contrast": Contrast,
    "uncertainty": Uncertainty,
    "support": Support,
    "expansion": Expansion,
    "warp": Warp,
    "matern": kernels.Matern,
    "rbf": kernels.RBF,
    "linear": kernels.Linear,
    "polynomial": kernels.Polynomial,
    "constant": kernels.Constant,
    "sobolev": kernels.Sobolev,
    "ntk": kernels.NTK,
    "projected": kernels.Projected,
    "sum": Sum,
    "product": Product,
    "function": Function,
    "smooth_rough": SmoothRough,
    "warped": Warped,
    "additive": Additive,
    "products": Products,
    "log_linear": LogLinear,
    "adjustment": Adjustment,
    "spline": Spline,
    "score": Score,
    "trees": Trees,
    "tree_score": TreeScore,
    "link": Link,
    "part": Part,
    "surface": Surface,
    "completion": Completion,
    "fitted_baseline": FittedBaseline,
    "linked_effect": LinkedEffect,
    "linked_error": LinkedError,
    "linked_slope": LinkedSlope,
}
_TAGS = {record: tag for tag, record in _RECORDS.items()}


def register(**records: Any) -> None:
    """Add the records of a higher layer, by their tags."""
    _RECORDS.update(records)
    _TAGS.update({record: tag for tag, record in records.items()})


def _flatten(value: Any) -> Any:
    if type(value) in _TAGS:
        return {TAG_KEY: _TAGS[type(value)]} | {
            f.name: _flatten(getattr(value, f.name)) for f in fields(value)
        }
    return within(_flatten, value)


def _rebuild(value: Any) -> Any:
    if type(value := within(_rebuild, value)) is dict and TAG_KEY in value:
        return _RECORDS[value.pop(TAG_KEY)](**value)
    return value


def save(params: dict[str, Any], study: Any) -> dict[str, Any]:
    return {"format": FORMAT, "params": _flatten(params), "study": _flatten(study)}


def restore(state: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was saved in format {state['format']} by a newer econml-krrcate; this "
            f"release reads formats up to {FORMAT}. Upgrade econml-krrcate to open it."
        )
    study = state["study"] if "study" in state else upgraded(state)
    return _rebuild(state["params"]), _rebuild(study)
