"""Checks of the arguments that several questions share."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, such as 0.05 for a 95% interval, not {alpha!r}."
        )


def check_count(value: Any, argument: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number, {least} or more, not {value!r}.")


def check_choice(value: Any, argument: str, choices: tuple[Any, ...]) -> None:
    if not np.isscalar(value) or value not in choices:
        raise ValueError(f"{argument} must be one of {list(choices)}, not {value!r}.")


def benefit_sign(higher_is_better: Any) -> int:
    check_choice(higher_is_better, "higher_is_better", (True, False))
    return 1 if higher_is_better else -1
