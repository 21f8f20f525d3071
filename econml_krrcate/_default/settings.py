"""What the user has fixed, and so what is left for the default to decide."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._method.folds import Penalty
from .._solver.study import Study
from ..kernels import Kernel
from .candidate import Candidate


@dataclass(frozen=True)
class Given:
    """Checked parameters. None, or no ``contrasts``, stands for "auto"."""

    nuisance_kernel: Kernel | None
    nuisance_penalty: float | None
    contrasts: list[tuple[str, Kernel]]
    penalty: Penalty | None
    selection: str
    intercept: bool
    rank: int | None
    balances: bool = True  # a kind may leave the adjustment to the outcome's model, with no score

    def bound_to(self, study: Study) -> Given:
        """With kernels on the study's columns, and a rank of at most its rows."""
        return replace(
            self,
            nuisance_kernel=self.nuisance_kernel and self.nuisance_kernel._bind(study.context),
            contrasts=[(name, own._bind(study.x_context)) for name, own in self.contrasts],
            rank=self.rank and min(self.rank, study.n),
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

    def with_penalties(self, candidates: list[Candidate]) -> list[Candidate]:
        if not self.penalty:
            return candidates
        return [replace(own, penalty=self.penalty, log_odds=None) for own in candidates]
