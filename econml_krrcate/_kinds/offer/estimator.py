"""The estimator that users hold when they have an instrument."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._checks import check_alpha
from ..._estimator.effects import LinearEstimator
from ..arms.estimator import KRRCate, holding
from .analysis import LateAnalysis
from .kind import Offer


@dataclass(kw_only=True, repr=False, eq=False)
class KRRLate(LinearEstimator):
    """The effect of a treatment on those whom a random offer moves to take it.

    The offer Z must be as good as random given X and W, must change Y only through T, and must
    move no one the other way. Hidden causes of T and Y do no harm. It fits :class:`KRRCate` with Z
    as the arm: to Y, to T, and to Y less the average effect times T.

    Parameters
    ----------
    categories : "auto" or list, default "auto"
        The treatment's two labels, baseline first. "auto" takes numbers as amounts, and sorts any
        other labels or follows an ordered category.
    truncation : "auto", float or None, default "auto"
        A number clips the effects of one unit of T to plus or minus itself.
    **others
        As for :class:`KRRCate`. Kernels and penalties serve each of the fits.

    Examples
    --------
    >>> import numpy as np
    >>> from econml_krrcate import KRRLate
    >>> rng = np.random.default_rng(0)
    >>> X, keen, Z = rng.normal(size=(600, 1)), rng.normal(size=600), rng.integers(2, size=600)
    >>> T = Z * (keen > -0.5)
    >>> est = KRRLate().fit(T * (1 + X[:, 0]) + keen, T, Z=Z, X=X)
    >>> est.effect([[-1], [1]]).shape
    (2,)
    """

    _KIND = Offer

    @property
    def discrete_treatment(self) -> bool:
        """Whether T has two labels, as opposed to being a number."""
        return bool(self._kind.words.labels)

    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        Z: Any = None,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        propensity: Any = None,
        inference: Any = "auto",
    ) -> KRRLate:
        """Fit the effect of T on Y. If this fails, an earlier fit stays as it was.

        Parameters
        ----------
        Y : column of n values
            Outcome.
        T : column of n values
            The treatment that was taken: two labels, or a number.
        Z : column of n labels
            The instrument, with two values, such as 1 for an offer and 0 for none.
        X, W, sample_weight, groups
            As in :meth:`KRRCate.fit`. Z need only be random given X and W.
        propensity : number or column of n values, optional
            The known chance of the offer, not of the treatment.
        inference : "auto", "bootstrap", BootstrapInference or None, default "auto"
            How each fit gets its standard errors. The instrument's strength needs them, so None
            means "auto".

        Returns
        -------
        KRRLate
        """
        return self._learn(
            inference,
            Y=Y,
            T=T,
            Z=Z,
            X=X,
            W=W,
            sample_weight=sample_weight,
            groups=groups,
            propensity=propensity,
        )

    def _average(self, target: str) -> Any:
        return self._kind.average(1, self._kind.words.target(target))

    def _reported(self, values: Any) -> Any:
        self._warn(self._kind.doubts())
        return self._kind.slopes()[0].limit(values).tolist()

    @property
    def late_(self) -> float:
        """The local average treatment effect: of one unit of T, over all whom the offer moves."""
        return self._reported(self._average("ate").point)

    @property
    def late_stderr_(self) -> float:
        """Standard error of ``late_``. For a weak instrument, trust :meth:`late_interval` alone."""
        return float(self._average("ate").stderr)

    def late_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """Give Anderson and Rubin's interval for ``late_``, which holds for a weak instrument.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        lower, upper : float
            Infinite if, at this level, the offer may move no one. The test may still reject a
            stretch between them, which leaves two rays: :meth:`summary` then gives its ends.
        """
        check_alpha(alpha)
        return tuple(self._reported(self._average("ate").interval(alpha)))

    def _att(self) -> Any:
        if "att" not in self._kind.words.targets:
            raise AttributeError(self._kind.words.refusals["target"])
        return self._average("att")

    @property
    def att_(self) -> float:
        """The average effect on the treated, if no one got the treatment without the offer.

        It differs from ``late_`` where the offer's chance varies with X.
        """
        return self._reported(self._att().point)

    @property
    def att_stderr_(self) -> float:
        """Standard error of ``att_``."""
        return float(self._att().stderr)

    def att_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """Give Anderson and Rubin's interval for ``att_``, as :meth:`late_interval` does."""
        check_alpha(alpha)
        return tuple(self._reported(self._average("att").interval(alpha)))

    def _learner(self, k: int) -> KRRCate:
        arms = self._kind.intention, self._kind.uptake
        return self._found.setdefault(f"learner {k}", holding(arms[k], self._kind.settings[k]))

    @property
    def intention_(self) -> KRRCate:
        """The fitted effect of the offer on Y: the intention-to-treat effect."""
        return self._learner(0)

    @property
    def uptake_(self) -> KRRCate:
        """The fitted effect of the offer on T. For two labels, it is the share who are moved."""
        return self._learner(1)

    @property
    def dowhy(self) -> Any:
        """Not available: EconML's wrapper asks DoWhy for a backdoor estimand."""
        raise AttributeError(
            "EconML's DoWhy wrapper would ignore the instrument. Build a dowhy.CausalModel, and "
            "estimate with method_name='iv.krrcate'."
        )

    def analyze(
        self,
        Y: Any,
        T: Any,
        *,
        Z: Any = None,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        propensity: Any = None,
        folds: int = 5,
    ) -> LateAnalysis:
        """Take rows again, for group averages, checks of the ranking, policies, and who is moved.

        Parameters
        ----------
        Y, T, Z, X, W, sample_weight, groups, propensity
            As in :meth:`fit`: the training rows, or new ones.
        folds : int, default 5
            As in :meth:`KRRCate.analyze`.

        Returns
        -------
        LateAnalysis
        """
        return self._analyze(
            LateAnalysis,
            folds,
            Y=Y,
            T=T,
            Z=Z,
            X=X,
            W=W,
            sample_weight=sample_weight,
            groups=groups,
            propensity=propensity,
        )
