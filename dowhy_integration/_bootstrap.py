"""DoWhy's own bootstrap and permutation test, run once for an estimate."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

from dowhy.causal_estimator import CausalEstimator

from econml_krrcate._bridge import warn


def _kept(name: str) -> Any:
    def keep(self: KeepsDraws, draws: Any) -> None:
        # DoWhy's are of a class that pickle cannot find.
        self._draws[name] = draws and SimpleNamespace(**draws._asdict())

    return property(lambda self: self._draws.get(name), keep)


class KeepsDraws(CausalEstimator):
    """DoWhy draws on the estimator that it holds, and prints from the estimate's copy of it.

    Shallow copies share ``_draws``, until a new question gives one of them its own.
    """

    _draws: dict[str, Any]
    _fit_params: dict[str, Any]
    _bootstrap_estimates = _kept("estimates")
    _bootstrap_null_estimates = _kept("null")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._draws = {}
        super().__init__(*args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_draws": {}} | state)  # release 0.1.0 kept none

    def _warn_of_clusters(self) -> None:
        if self._fit_params.get("groups") is not None:
            warn(
                "DoWhy's 'bootstrap' draws single rows and ignores groups, so it can overstate the "
                "evidence. The default method allows for clusters, and so does "
                "fit_params={'inference': 'bootstrap'}."
            )

    def _generate_bootstrap_estimates(self, *args: Any, **kwargs: Any) -> Any:
        self._warn_of_clusters()
        return super()._generate_bootstrap_estimates(*args, **kwargs)

    def _test_significance_with_bootstrap(self, *args: Any, **kwargs: Any) -> Any:
        if self._bootstrap_null_estimates is None:
            self._warn_of_clusters()
        return super()._test_significance_with_bootstrap(*args, **kwargs)
