"""What the user has fixed, and so what is left for the default to decide."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._method.folds import Penalty
from ..kernels import Kernel


@dataclass(frozen=True)
class Settings:
    """Checked parameters. None stands for "auto", except that ``rank`` is as the user gave it."""

    nuisance_kernel: Kernel | None
    nuisance_penalty: float | None
    contrast_kernels: list[Kernel] | None
    penalties: np.ndarray | None
    selection: str
    intercept: bool
    rank: int | str | None

    @property
    def fixed_rank(self) -> int | None:
        return self.rank if isinstance(self.rank, int) else None

    @property
    def all_automatic(self) -> bool:
        fixed = self.nuisance_kernel, self.nuisance_penalty, self.contrast_kernels, self.penalties
        return all(value is None for value in fixed)

    @property
    def given_penalty(self) -> Penalty | None:
        return None if self.penalties is None else Penalty(self.penalties, True)
