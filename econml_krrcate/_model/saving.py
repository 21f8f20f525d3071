"""The saved form of an estimator: a versioned tree of plain values and arrays.

Records are tagged with the names below, never with a module, so classes may move. Renaming or
adding a field changes the format: raise FORMAT, and migrate older trees in ``restore``.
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
from .._default.treatment.trees import Trees
from .._inference.overlap import Support
from .._inference.uncertainty import Uncertainty
from .._inputs.column import Column
from .._inputs.covariates import Covariates
from .._inputs.outcome import Outcome
from .._inputs.schema import Schema
from .._inputs.treatment import Treatment
from .._solver.basis import Expansion
from ..kernels._base import Function, Product, Sum
from ..kernels._learned import Additive, SmoothRough, Warp, Warped
from ..kernels._products import LogLinear, Products
from .fitting import Fit
from .model import Contrast, Model

FORMAT = 3

_RECORDS: dict[str, Any] = {
    "fit": Fit,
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
_TAG_KEY = "__record__"


def register(**records: Any) -> None:
    """Add the records of a higher layer, by their tags."""
    _RECORDS.update(records)
    _TAGS.update({record: tag for tag, record in records.items()})


def _flatten(value: Any) -> Any:
    if type(value) in _TAGS:
        return {_TAG_KEY: _TAGS[type(value)]} | {
            f.name: _flatten(getattr(value, f.name)) for f in fields(value)
        }
    if type(value) in (list, tuple):
        return type(value)(map(_flatten, value))
    if type(value) is dict:
        return {key: _flatten(item) for key, item in value.items()}
    return value


def _rebuild(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_rebuild, value))
    if type(value) is dict:
        items = {key: _rebuild(item) for key, item in value.items() if key != _TAG_KEY}
        return _RECORDS[value[_TAG_KEY]](**items) if _TAG_KEY in value else items
    return value


def save(params: dict[str, Any], fit: Fit | None) -> dict[str, Any]:
    return {"format": FORMAT, "params": _flatten(params), "fit": _flatten(fit)}


def restore(state: dict[str, Any]) -> tuple[dict[str, Any], Fit | None]:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was saved in format {state['format']} by a newer econml-krrcate; this "
            f"release reads formats up to {FORMAT}. Upgrade econml-krrcate to open it."
        )
    return _rebuild(state["params"]), _rebuild(state["fit"])
