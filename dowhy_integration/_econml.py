"""The estimator behind ``KRRCate().dowhy``."""

from __future__ import annotations

from collections.abc import Hashable
from functools import update_wrapper
from typing import Any

import pandas as pd

from econml_krrcate import KRRCate, KRRDose, KRRSurvival
from econml_krrcate._bridge import whole_treatment

from ._estimator import KrrcateEstimator
from ._iv import KrrlateEstimator


class EconmlKrrcate(KrrcateEstimator):
    """What a learner's ``dowhy`` runs. It keeps the user's X and its order, even if X is None.

    The wrapper's own methods answer as a direct fit would, with the baseline that ``categories``
    gives. ``control_value`` and ``treatment_value`` choose only what DoWhy's estimate compares.
    """

    _adjustment_set_is_x = _chooses_learner = False
    _direct: KRRCate | None = None

    def __new__(cls, *args: Any, econml_krrcate_estimator: Any = "", **kwargs: Any) -> Any:
        """DoWhy takes this class for every name in the package, such as econml_krrcate.KRRLate."""
        if str(econml_krrcate_estimator).endswith("KRRLate"):
            return KrrlateEstimator(*args, **kwargs)
        new = super().__new__(cls)
        new._learner_class = {"KRRDose": KRRDose, "KRRSurvival": KRRSurvival}.get(
            str(econml_krrcate_estimator).rpartition(".")[2], KRRCate
        )
        return new

    update_wrapper(__new__, KrrcateEstimator.__init__, assigned=())

    def _ordered(self, data: pd.DataFrame, names: list[str]) -> list[str]:
        return [name for name in dict.fromkeys(data.columns) if name in names]

    def _read(self, data: pd.DataFrame) -> pd.DataFrame:
        data = super()._read(data)
        return data if self._is_number else whole_treatment(data, self._columns["T"])

    def _untreated_arm(self, labels: list[Hashable]) -> Hashable:
        return labels[0]

    def _fit_learner(self) -> None:
        super()._fit_learner()
        self._direct = None

    def _shown_learner(self) -> KRRCate:
        if self._is_refit or self.estimator.categories_ in (None, self._labels):
            return self.estimator
        if self._direct is None:
            self._direct = self._new_learner(self._template.categories)
        return self._direct


EconmlKrrdose = EconmlKrrcate  # as release 0.3.0's pickles name it
