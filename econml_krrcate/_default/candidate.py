"""What stage two is offered, by the default or by the user."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._method.folds import Penalty
from ..kernels import Kernel


@dataclass(frozen=True)
class Candidate:
    """A contrast kernel with its penalties, and the ``log_odds`` of each if it has evidence.

    ``rank`` is the number of landmarks that it needs, if that is known. One that ``is_proposed``
    by a kind comes last, and has one penalty.
    """

    name: str
    kernel: Kernel
    intercept: bool
    penalty: Penalty
    log_odds: np.ndarray | None = None
    rank: int | None = None
    is_proposed: bool = False
