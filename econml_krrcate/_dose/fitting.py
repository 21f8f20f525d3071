"""From the arguments of ``fit`` to a finished :class:`DoseFit`, and its saved form."""

from __future__ import annotations

from functools import partial
from typing import Any

from .._default.dose.curves import Doses
from .._inputs.dose import Dose
from .._model import fitting, saving
from .._model.parameters import is_auto
from .._warnings import OverlapWarning, warn
from ..kernels._base import as_kernel
from .averages import Adjustment, Estimates
from .model import DoseModel, Errors, Remainder
from .procedure import fit_dose_model
from .query import DoseFit
from .reach import Reach

_LEAST_UNEXPLAINED = 0.03  # of the dose's variance

saving.register(
    dose=Dose,
    doses=Doses,
    dose_fit=DoseFit,
    dose_model=DoseModel,
    dose_errors=Errors,
    dose_adjustment=Adjustment,
    dose_estimates=Estimates,
    dose_remainder=Remainder,
    dose_reach=Reach,
)


def determined_message(fit: DoseFit) -> str | None:
    if (share := fit.model.unexplained_share) >= _LEAST_UNEXPLAINED:
        return None
    return (
        f"X and W all but determine the dose {fit.dose.name!r}: they explain {1 - share:.1%} of "
        "its variance, so its effect can hardly be told from theirs. Drop any column that is made "
        "from the dose, or ask only about small changes."
    )


def fit_dose(arguments: dict[str, Any], params: dict[str, Any]) -> DoseFit:
    kernel = (
        None if is_auto(params["dose_kernel"]) else as_kernel(params["dose_kernel"], "dose_kernel")
    )
    if kernel and is_auto(params["nuisance_kernel"]) and is_auto(params["contrast_kernels"]):
        raise ValueError(
            "dose_kernel multiplies nuisance_kernel and contrast_kernels: give one of those too, "
            "or leave it 'auto'."
        )
    params = params | {"categories": "auto", "truncation": "auto"}
    found: Any = fitting.fit(
        arguments | {"propensity": None},
        params,
        True,
        0,
        "",
        partial(fit_dose_model, kernel),
        Dose,
        "KRRDose",
    )
    fit = DoseFit(found.schema, found.model)
    if message := determined_message(fit):
        warn(message, OverlapWarning)
    return fit
