"""What the user has fixed, and so what is left for the default to decide."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._method.folds import Penalty
from .._solver.study import Study
from ..kernels import Kernel
from .candidate import Candidate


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
    balances: bool = True  # a kind may leave the adjustment to the outcome's model, with no score


@dataclass(frozen=True)
class Given:
    """The settings, with kernels bound to a study's columns. ``rank`` is None if "auto"."""

    nuisance_kernel: Kernel | None
    nuisance_penalty: float | None
    contrasts: list[tuple[str, Kernel]]
    penalty: Penalty | None
    selection: str
    intercept: bool
    rank: int | None

    @classmethod
    def of(cls, settings: Settings, study: Study) -> Given:
        kernel, rank = settings.nuisance_kernel, settings.rank
        return cls(
            kernel and kernel._bind(study.context),
            settings.nuisance_penalty,
            [(repr(own), own._bind(study.x_context)) for own in settings.contrast_kernels or []],
            None if settings.penalties is None else Penalty(settings.penalties, True),
            settings.selection,
            settings.intercept,
            None if isinstance(rank, str) else min(rank or study.n, study.n),
        )

    @property
    def nothing(self) -> bool:
        """Whether every kernel and penalty is left to the default, which may then weight rows."""
        return not (self.nuisance_kernel or self.nuisance_penalty or self.contrasts or self.penalty)

    @property
    def candidates(self) -> list[Candidate]:
        """The user's, if they gave both kernels and penalties."""
        penalty = self.penalty
        return [Candidate(*named, self.intercept, penalty) for named in self.contrasts if penalty]

    @property
    def is_complete(self) -> bool:
        return bool(self.nuisance_kernel and self.candidates)

    def with_penalties(self, candidates: list[Candidate]) -> list[Candidate]:
        if not self.penalty:
            return candidates
        return [replace(own, penalty=self.penalty, log_odds=None) for own in candidates]
