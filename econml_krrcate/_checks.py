"""Checks of the arguments that several calls share."""

from __future__ import annotations

from collections.abc import Iterable
from importlib import import_module
from numbers import Integral, Real
from typing import Any

import numpy as np


def require(is_valid: Any, argument: str, wanted: str, value: Any) -> None:
    if not is_valid:
        raise ValueError(f"{argument} must {wanted}, not {value!r}.")


def is_real(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def is_listed(value: Any) -> bool:
    """Whether it holds values in an order."""
    return isinstance(value, Iterable) and not isinstance(value, str | set | dict)


def check_alpha(alpha: float) -> None:
    require(0 < alpha < 1, "alpha", "lie between 0 and 1, such as 0.05 for a 95% interval", alpha)


def check_positive(argument: str, value: Any, *, whole: bool = False) -> None:
    is_valid = is_real(value, Integral if whole else Real) and 0 < value < np.inf
    require(is_valid, argument, f"be a positive {'integer' if whole else 'number'}", value)


def check_count(value: Any, argument: str, least: int) -> None:
    is_valid = is_real(value, Integral) and value >= least
    require(is_valid, argument, f"be a whole number, {least} or more", value)


def check_choice(value: Any, argument: str, choices: tuple[Any, ...]) -> None:
    require(np.isscalar(value) and value in choices, argument, f"be one of {list(choices)}", value)


def benefit_sign(higher_is_better: Any) -> int:
    check_choice(higher_is_better, "higher_is_better", (True, False))
    return 1 if higher_is_better else -1


def optional(module: str, need: str) -> Any:
    """Import a module of an extra. ``need`` says what needs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"{need}: pip install {module.partition('.')[0]}") from error
