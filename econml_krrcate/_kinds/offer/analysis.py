"""What an analysis of an offer has of its own: the uptake, who is moved, and whom to offer it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.averages import GroupEstimates, indicators
from ..._analysis.events import warn_of_no_events, without_events
from ..._analysis.labels import Results
from ..._analysis.out_of_fold import OutOfFold
from ..._analysis.questions import Analysis
from ..._analysis.scores import ScoreStore
from ..._inference.ratio import Ratio
from .compliers import describe_compliers
from .scores import OfferScores


class LateAnalysis(Analysis):
    """An :class:`Analysis` of the effect on those whom an offer moves, which also describes them.

    Get one from :meth:`KRRLate.analyze`. Its ``average`` has two more columns: ``uptake``, the
    offer's effect on T in the group, and ``strength``, the first stage's F there.
    """

    _store: OfferScores

    def _average(self, found: GroupEstimates, arm: int, *options: Any) -> pd.DataFrame:
        data, scored, groups = self._data, self._store.data, found.groups
        codes, count = indicators(data, groups, found.usable).values, found.usable.sum()
        if scored.fit is not data.fit and (idle := without_events(data, 1, codes, count)).any():
            warn_of_no_events(str(np.array(groups.names())[found.usable][idle][:5].tolist()), False)
        counted = {"att": data.essentials["arm"] == 1, "atc": data.essentials["arm"] == 0}.get(
            options[0], True
        )
        weights = np.bincount(codes + 1, data.given_weight * counted)[1:]
        uptake = found.estimates.bottoms * scored.per * scored.schema.mean_weight / weights
        table = super()._average(found, arm, *options)
        return table.assign(uptake=found.expand(uptake), strength=found.ratio.strength)

    def _within(self, chosen: np.ndarray) -> Ratio:
        found = GroupEstimates.of(self._store, 1, self._read(None, chosen)).ratio
        return Ratio(*(own.item() for own in vars(found).values()))

    @cached_property
    def _of_offer(self) -> ScoreStore:
        """Of the offer's own effect on Y."""
        return ScoreStore(replace(self._data, kind=self._data.kind.intention, per=1.0))

    def _choices(self) -> tuple[ScoreStore, Any]:
        return self._of_offer, self._store.taken()[:, None]

    def _expectations(self) -> tuple[OutOfFold, Any]:
        """The offer's effect is the treatment's times the uptake."""
        own = self._held_out
        return OutOfFold(own.by_model.prod(axis=2, keepdims=True), own.fold), own.effects[:, 1:]

    def compliers(self, columns: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each column's mean among those whom the offer moves, beside everyone's.

        For a numeric treatment, rows count in proportion to how far they are moved.

        Parameters
        ----------
        columns : name or names of fitted columns, or values for each row, optional
            By default, all of X and W. Labels get a row for each level's share.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``point_estimate`` and its interval are for those who are moved, and ``everyone`` is the
            plain mean. The test is that the two are equal. ``everyone_std`` is the column's
            standard deviation. Missing values are left out.
        """
        return Results.of(describe_compliers(self._store.uptake, columns, alpha), {})
