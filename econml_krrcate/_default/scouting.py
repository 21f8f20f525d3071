"""All that is read off the large sample, before any kernel is learned."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, log_expit

from .._solver.rows import Rows
from .._solver.study import Study
from .balance import Balance
from .learning import LEARNING_ROWS
from .offsets import Offsets
from .score import Assignment, contradiction_pvalue, known_assignment, learn_assignment, level_of
from .search.bins import Bins
from .search.findings import Findings, find_base, search_rows
from .search.terms import Sum

_CONTRADICTION_LEVEL = 1e-4  # the warning must not fire on sound data


@dataclass(frozen=True)
class Scouted:
    """What the large sample says of one contrast.

    Few rows are not ``searched``, except ``for_test``, whose smooth functions see no coded column.
    """

    balance: Balance
    offsets: Offsets
    findings: Findings
    searched: bool
    rows: Rows
    for_test: Sum | None


@dataclass(frozen=True)
class Scout:
    """Holds what the contrasts of a study share."""

    study: Study

    @cached_property
    def _bins(self) -> Bins:
        return Bins.of(self.study.large.z, self.study.warp.columns)

    @cached_property
    def _assignments(self) -> dict[int, Assignment]:
        """With two arms, one score serves both."""
        study, count = self.study, len(self.study.arm_count)
        assign = known_assignment if study.large.propensity.shape[1] else learn_assignment
        return {arm: assign(study, self._bins, arm) for arm in range(count == 2, count)}

    def doubts(self, uses_score: bool) -> list[str]:
        """What is amiss with the known propensities, if there are any."""
        count, doubts = len(self.study.arm_count), []
        if not self.study.large.propensity.shape[1]:
            return []
        pvalues = [contradiction_pvalue(self.study, arm) for arm in range(count == 2, count)]
        if (pvalue := min(pvalues) * len(pvalues)) < _CONTRADICTION_LEVEL:
            doubts.append(
                f"The data contradict propensity (p = {pvalue:.1g}): the arms were not assigned "
                "with those chances, so confounding may remain. Check that its values are for the "
                "right arms and rows, or leave it out to have a score learned."
            )
        if not uses_score and np.ptp(self.study.large.propensity, axis=0).any():
            doubts.append(
                "propensity is not adjusted for, since nothing is added to a nuisance_kernel that "
                "you fixed. Use nuisance_kernel='auto', or pass it as a column of W."
            )
        return doubts

    def _chance(self, rows: Rows, arm: int) -> np.ndarray:
        """Each row's chance of the arm rather than the baseline, within the sample."""
        odds = np.zeros(len(rows))
        if len(self._assignments) == 1 and (score := self._assignments[1].score):
            odds = score.held_out(rows)
        elif len(self._assignments) > 1:
            for own, sign in ((0, -1), (arm, 1)):
                if score := self._assignments[own].score:
                    odds += sign * log_expit(score.held_out(rows))
        return expit(odds + level_of(odds, np.average(rows.arm, weights=rows.weight), rows.weight))

    def contrast(self, arm: int, searches_effect: bool) -> Scouted:
        study, rows, bins = self.study, self.study.large, self._bins
        if not (kept := np.isin(rows.arm, (0, arm)) & ~rows.repeat).all():
            rows = rows[kept]
            bins = Bins.of(rows.z, study.warp.columns)
        rows = replace(rows, arm=(rows.arm == arm).astype(int))
        assignments = [own for k, own in self._assignments.items() if k in (0, arm)]
        balance = Balance(study, assignments, int(study.arm_count[[0, arm]].sum()))
        offsets, base = Offsets.of(balance, rows), find_base(study, bins, rows)
        findings, searched = Findings(base), len(rows) > LEARNING_ROWS
        if searched or study.x_context.coded:
            chance = self._chance(rows, arm)
            findings = search_rows(study, bins, offsets.remove(rows), chance, base, searches_effect)
        used = findings if searched else Findings(base)
        return Scouted(balance, offsets, used, searched, rows, findings.effect)
