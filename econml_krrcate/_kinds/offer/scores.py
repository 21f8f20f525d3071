"""An offer's scores: those of its effect on Y, over those of its effect on T.

The top is that of the third fit, whose outcome is Y - b T, plus b times the bottom. That fit's
weights have the factor q, so the bottom is divided by q, and by the typical uptake.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._analysis.averages import row_scores
from ..._analysis.dataset import ByRow, Dataset
from ..._analysis.scores import Scores, ScoreStore, Signs


class OfferScores(ScoreStore):
    """``slope`` is b. If the offer alone sets these rows' treatments, the uptake is ``known``."""

    def __init__(
        self, data: Dataset, uptake: ScoreStore, slope: float, known: float | None
    ) -> None:
        super().__init__(data)
        self.uptake, self._slope, self._known = uptake, slope, known

    def taken(self, target: str = "ate") -> np.ndarray:
        """Each row's score of the offer's effect on T."""
        own = row_scores(self.uptake, 1, target)
        return own.scores if self._known is None else self._known * own.sizes

    def make(self, arm: int, target: str, signs: Signs) -> Scores:
        data = self.data
        q = data.given_weight / self.uptake.data.given_weight
        bottom = ByRow(data.places, self.taken(target) / q / data.per)
        return replace(
            super().make(arm, target, signs), bottom=bottom, offset=self._slope / data.unit
        )
