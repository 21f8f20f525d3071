"""Check the estimator's parameters, and turn them into the method's settings."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from .._checks import check_positive, is_auto, is_listed, require
from .._default.settings import Given
from .._method.folds import Penalty
from ..kernels._base import as_kernel


def _several(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"{name} is empty: give at least one, or 'auto'.")
    return values


def check_parameters(params: dict[str, Any]) -> Given:
    selection, n_jobs, categories = params["selection"], params["n_jobs"], params["categories"]
    flags = ("standardize", "discrete_outcome", "allow_missing")
    rules = {
        name: (isinstance(params[name], bool | np.bool_), "True or False") for name in flags
    } | {
        "selection": (selection in ("refit", "rotate", "single"), "'refit', 'rotate' or 'single'"),
        "verbose": (params["verbose"] in ("auto", True, False), "'auto', True or False"),
        "n_jobs": (
            n_jobs is None or (isinstance(n_jobs, Integral) and n_jobs != 0),
            "None or a non-zero integer",
        ),
        "categories": (
            is_listed(categories) or is_auto(categories),
            "'auto' or a list of T's labels, baseline first",
        ),
        "positive_class": (
            np.ndim(params["positive_class"]) == 0,
            "one of Y's two classes, or None",
        ),
    }
    for name, (is_valid, wanted) in rules.items():
        require(is_valid, name, f"be {wanted}", params[name])
    if params["positive_class"] is not None and not params["discrete_outcome"]:
        raise ValueError("positive_class names a class of Y, so it needs discrete_outcome=True.")
    given = {name: own for name, own in params.items() if not is_auto(own)}
    for name, may_be_none in (("nuisance_penalty", False), ("truncation", True), ("rank", True)):
        if name in given and not (may_be_none and params[name] is None):
            check_positive(
                f"{name}, unless 'auto'{' or None' * may_be_none},",
                params[name],
                whole=name == "rank",
            )
    penalties, contrasts = (
        _several(k, given[k]) if k in given else [] for k in ("penalties", "contrast_kernels")
    )
    for penalty in penalties:
        check_positive("Each of penalties, unless 'auto',", penalty)
    return Given(
        as_kernel(params["nuisance_kernel"], "nuisance_kernel")
        if "nuisance_kernel" in given
        else None,
        float(params["nuisance_penalty"]) if "nuisance_penalty" in given else None,
        [(repr(own), own) for own in (as_kernel(k, "Each of contrast_kernels") for k in contrasts)],
        Penalty(np.array(penalties, float), True) if penalties else None,
        selection,
        bool(params["standardize"]),
        None if "rank" not in given else int(params["rank"] or sys.maxsize),
        params.get("balances", True),
    )


def draw_seed(random_state: Any) -> int:
    """An integer seed. None takes fresh entropy and never touches the global generator."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    valid = isinstance(random_state, Integral) and int(random_state) >= 0
    require(valid, "random_state", "be a non-negative integer, a generator or None", random_state)
    return int(random_state)
