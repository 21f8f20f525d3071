"""Check the estimator's parameters, and turn them into the method's settings."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from .._default.settings import Settings
from ..kernels._base import as_kernel, check_positive


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _several(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"{name} is empty: give at least one, or 'auto'.")
    return values


def _check(name: str, value: Any, valid: bool, wanted: str) -> None:
    if not valid:
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")


def check_parameters(params: dict[str, Any]) -> Settings:
    def given(name: str) -> bool:
        return not is_auto(params[name])

    for name in ("standardize", "discrete_outcome", "allow_missing"):
        _check(name, params[name], isinstance(params[name], bool | np.bool_), "True or False")
    selection, n_jobs, categories = params["selection"], params["n_jobs"], params["categories"]
    _check(
        "selection",
        selection,
        selection in ("refit", "rotate", "single"),
        "'refit', 'rotate' or 'single'",
    )
    _check(
        "verbose",
        params["verbose"],
        params["verbose"] in ("auto", True, False),
        "'auto', True or False",
    )
    _check(
        "n_jobs",
        n_jobs,
        n_jobs is None or (isinstance(n_jobs, Integral) and n_jobs != 0),
        "None or a non-zero integer",
    )
    listed = isinstance(categories, Iterable) and not isinstance(categories, str | set | dict)
    _check(
        "categories",
        categories,
        listed or is_auto(categories),
        "'auto' or a list of T's labels, baseline first",
    )
    positive = params["positive_class"]
    _check("positive_class", positive, np.ndim(positive) == 0, "one of Y's two classes, or None")
    if positive is not None and not params["discrete_outcome"]:
        raise ValueError("positive_class names a class of Y, so it needs discrete_outcome=True.")
    for name, optional in (("nuisance_penalty", False), ("truncation", True), ("rank", True)):
        if given(name) and not (optional and params[name] is None):
            check_positive(
                f"{name}, unless 'auto'{' or None' * optional},", params[name], whole=name == "rank"
            )
    penalties = _several("penalties", params["penalties"]) if given("penalties") else []
    for penalty in penalties:
        check_positive("Each of penalties, unless 'auto',", penalty)
    contrasts = (
        _several("contrast_kernels", params["contrast_kernels"])
        if given("contrast_kernels")
        else []
    )
    return Settings(
        as_kernel(params["nuisance_kernel"], "nuisance_kernel")
        if given("nuisance_kernel")
        else None,
        float(params["nuisance_penalty"]) if given("nuisance_penalty") else None,
        [as_kernel(kernel, "Each of contrast_kernels") for kernel in contrasts] or None,
        np.array(penalties, float) if penalties else None,
        selection,
        bool(params["standardize"]),
        int(params["rank"]) if isinstance(params["rank"], Integral) else params["rank"],
        params.get("balances", True),
    )


def draw_seed(random_state: Any) -> int:
    """An integer seed. None takes fresh entropy and never touches the global generator."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    valid = isinstance(random_state, Integral) and int(random_state) >= 0
    _check("random_state", random_state, valid, "a non-negative integer, a generator or None")
    return int(random_state)
