"""A fitted model: plain data, and prediction in blocks. Its size does not grow with the rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._default.outcome.adjustment import Adjustment
from .._inference.bands import Loadings
from .._inference.uncertainty import Uncertainty
from .._solver.basis import Expansion


@dataclass(frozen=True)
class Move:
    """A change of treatment, whose effect on row i is sum_j weights_ij h_j(x_i).

    h_j is the model's effect number j or, given ``doses``, its response at doses_ij. Both arrays
    have shape (rows or 1, J). No effect exceeds ``bound``, and ``notes`` say what is compared.
    """

    weights: np.ndarray
    doses: np.ndarray | None = None
    bound: float = np.inf
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Any) -> Move:
        if len(self) == 1:
            return self
        doses = None if self.doses is None else self.doses[rows]
        return replace(self, weights=self.weights[rows], doses=doses)

    def times(self, factor: Any) -> Move:
        return replace(self, weights=self.weights * factor)

    def limit(self, effects: Any) -> Any:
        return np.clip(effects, -self.bound, self.bound)


@dataclass(frozen=True)
class Contrast:
    """One arm against the baseline. The effect is the mean of the ``curves``' clipped sums.

    The nuisances are their expansions plus the ``adjustment``'s terms, and are ``learned`` unless
    the user fixed their kernel.
    """

    curves: list[list[Expansion]]
    nuisances: list[Expansion]
    nuisance_diagonals: np.ndarray
    average_diagonals: np.ndarray
    nuisance_intercept: bool
    averages: np.ndarray
    selection: dict[str, Any]
    uncertainty: Uncertainty | None
    adjustment: Adjustment | None = None
    term_coefficients: np.ndarray | None = None
    learned: bool = False

    def effect(self, z: np.ndarray, bound: float) -> np.ndarray:
        sums = [np.sum([part(z) for part in curve], axis=0) for curve in self.curves]
        return np.clip(sums, -bound, bound).mean(axis=0)

    @property
    def ranks(self) -> list[int]:
        """Of each arm's nuisance, with the features that the arms share; and of the effect."""
        surface = self.adjustment and self.adjustment.surface
        of_effect = max(part.rank for curve in self.curves for part in curve)
        return [own.rank + (surface.size if surface else 0) for own in self.nuisances] + [of_effect]

    def outcomes(self, z: np.ndarray) -> np.ndarray:
        """f_0 and f_1, of shape (rows, 2)."""
        values = np.column_stack([function(z) for function in self.nuisances])
        if self.adjustment and self.term_coefficients is not None:
            values += self.adjustment.predict(z, self.term_coefficients)
        return values


@dataclass(frozen=True)
class Model:
    """``reference`` is a small sample of X, over which importances are measured."""

    contrasts: list[Contrast]
    bound: float
    reference: np.ndarray
    reference_weight: np.ndarray
    doubts: list[str] = field(default_factory=list)

    @property
    def has_errors(self) -> bool:
        return self.contrasts[0].uncertainty is not None

    def require_errors(self) -> None:
        if not self.has_errors:
            raise AttributeError(
                "The model was fitted with inference=None: refit with inference='auto' for this."
            )

    @property
    def uncertainties(self) -> list[Uncertainty]:
        self.require_errors()
        return [own.uncertainty for own in self.contrasts if own.uncertainty]

    @property
    def selections(self) -> list[dict[str, Any]]:
        return [own.selection for own in self.contrasts]

    @property
    def knows_chances(self) -> bool:
        adjustments = (own.adjustment for own in self.contrasts)
        return any(spline.score.known for own in adjustments if own for spline in own.splines)

    def changes(self, z: np.ndarray, move: Move) -> np.ndarray:
        pairs = zip(self.contrasts, move.weights.T, strict=True)
        used = (sign * own.effect(z, self.bound) for own, sign in pairs if sign.any())
        return sum(used, np.zeros(len(z)))

    def effects(self, z: np.ndarray) -> np.ndarray:
        return np.column_stack([contrast.effect(z, self.bound) for contrast in self.contrasts])

    def outcomes(self, z: np.ndarray, move: Move) -> np.ndarray:
        """Under every arm, whatever the move."""
        pairs = np.array([contrast.outcomes(z) for contrast in self.contrasts])
        return np.column_stack([pairs[:, :, 0].mean(axis=0), *pairs[:, :, 1]])

    def loadings(self, z: np.ndarray, move: Move) -> Loadings:
        """The errors of ``changes``."""
        noise, levels, biases = np.zeros(()), [], []
        unexplained, heavy = np.zeros((2, len(z)))
        signs = np.broadcast_to(move.weights, (len(z), len(self.contrasts)))
        for own, sign in zip(self.uncertainties, signs.T, strict=True):
            features, prior = np.hstack([part(z) for part in own.features]), own.effect_prior(z)
            noise = noise + sign[:, None] * (features @ own.noise_root)
            biases.append(sign[:, None] * (features @ own.effect_response - prior))
            local = (own.effect_prior.kernel._diagonal(z) - (prior**2).sum(axis=1)).clip(0)
            local = sign**2 * (local + own.spread._diagonal(z) if own.spread else local)
            unexplained += local
            heavy += own.heavy_tails * ((biases[-1] ** 2).sum(axis=1) + local)
            levels += [sign[:, None] * own.level_error] if own.level_error else []
        return Loadings(np.hstack([noise, *biases, *levels]), unexplained, heavy)

    def unexplained_correlation(self, z: np.ndarray) -> float:
        """The mean correlation, between two of these rows, of what the loadings leave out."""
        covariance = np.zeros((len(z), len(z)))
        for own in self.uncertainties:
            prior = own.effect_prior(z)
            covariance += own.effect_prior.kernel._matrix(z, z) - prior @ prior.T
            if own.spread:  # its features are magnitudes: only rows that agree share a sign
                spread = own.spread._matrix(z, z)
                covariance += spread * np.isclose(spread, spread.diagonal())
        variances = covariance.diagonal().clip(0)
        pairs = np.sqrt(variances).sum() ** 2 - variances.sum()
        return (
            float(np.clip((covariance.sum() - covariance.trace()) / pairs, 0, 1))
            if pairs > 0
            else 0.0
        )
