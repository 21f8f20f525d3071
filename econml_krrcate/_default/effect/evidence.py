"""How well each structure for the effect explains a sample, by its marginal likelihood.

Integrating the baseline out leaves a linear model with white noise for the effect's coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.special import softmax

from ..._solver.ridge import positive_inverse
from ..search.gaussian import Whitened, robust_variance
from ..search.surface import Part, Surface, by_part, spans_of

LEAST_SHARE = 0.03  # a structure with less is not worth its features in every pass


@dataclass(frozen=True, eq=False)
class Structure:
    """effect = the ``known`` parts, whose amplitudes are settled, + sqrt(amplitude) ``rest``.

    A structure that was read off the outcomes flatters itself on those same outcomes. Its
    ``charge`` is the log of the number of choices that it had.
    """

    name: str
    known: list[Part]
    rest: Part | None = None
    charge: float = 0.0

    @property
    def parts(self) -> list[Part]:
        return self.known + [self.rest] * bool(self.rest)  # type: ignore[list-item]


@dataclass(frozen=True, eq=False)
class Evidence:
    """A structure's ``log_odds`` at each of the ``amplitudes``, and its mean ``coefficients``."""

    structure: Structure
    amplitudes: np.ndarray
    log_odds: np.ndarray
    coefficients: np.ndarray

    @cached_property
    def total(self) -> float:
        return float(np.logaddexp.reduce(self.log_odds))

    @cached_property
    def amplitude(self) -> float:
        """The posterior mean."""
        return float(np.exp(self.log_odds - self.total) @ self.amplitudes)

    @property
    def settled(self) -> list[Part]:
        """The structure's parts, with its rest at the mean amplitude."""
        known, rest = self.structure.known, self.structure.rest
        return known + ([rest.scaled(np.sqrt(self.amplitude))] if rest else [])


def total_odds(evidence: list[Evidence]) -> float:
    return float(np.logaddexp.reduce([own.total for own in evidence]))


def likeliest(evidence: list[Evidence]) -> Evidence:
    return max(evidence, key=lambda own: own.total)


def shares_of(evidence: list[Evidence]) -> np.ndarray:
    return softmax([own.total for own in evidence])


def plausible(evidence: list[Evidence]) -> list[Evidence]:
    shares = shares_of(evidence)
    return list(compress(evidence, shares >= min(LEAST_SHARE, shares.max())))


class WorkingModel:
    """response = G a + H b + noise, for the baseline's features G and a ~ N(0, I).

    With P = (G'G + noise I)^-1, b has the information (H'H - H'G P G'H) / noise. That and its
    score are divided by the ``inflation`` of the noise in the rows that decide the effect's shape.
    """

    def __init__(self, rows: Whitened, baseline: Surface, noise: float) -> None:
        self.rows, self.baseline, self.noise, self.inflation = rows, baseline, noise, 1.0
        self._G = rows.design(baseline.parts)
        diagonals = np.full(self._G.shape[1], noise)
        self._P = positive_inverse(self._G.T @ self._G + np.diag(diagonals), diagonals)
        self._alone = self._P @ (rows.response @ self._G)
        self._residuals = rows.response - self._G @ self._alone
        self._designs: dict[int, tuple[Part, np.ndarray, np.ndarray, np.ndarray]] = {}
        self._blocks: dict[tuple[int, int], np.ndarray] = {}

    @property
    def unit(self) -> float:
        """The link's typical slope: what one unit of the predictor is in the outcome's."""
        return float(np.sqrt(np.mean(self.rows.slope**2)))

    def forget(self) -> None:
        """Free the features of the parts weighed so far."""
        self._designs, self._blocks = {}, {}

    def _design(self, part: Part) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """H, G'H and P G'H."""
        if id(part) not in self._designs:
            H = self.rows.design([part])
            between = self._G.T @ H
            self._designs[id(part)] = part, H, between, self._P @ between
        return self._designs[id(part)][1:]

    def _block(self, first: Part, second: Part) -> np.ndarray:
        if (id(second), id(first)) in self._blocks:
            return self._blocks[id(second), id(first)].T
        if (key := (id(first), id(second))) not in self._blocks:
            (A, between, _), (B, _, solved) = self._design(first), self._design(second)
            self._blocks[key] = (A.T @ B - between.T @ solved) / self.noise
        return self._blocks[key]

    def moments(self, parts: list[Part]) -> tuple[np.ndarray, np.ndarray]:
        """The information and the score, of shapes (features, features) and (features,)."""
        information = np.vstack([np.hstack([self._block(a, b) for b in parts]) for a in parts])
        score = np.concatenate([self._residuals @ self._design(own)[0] for own in parts])
        return information / self.inflation, score / self.noise / self.inflation

    def _explained(self, evidence: Evidence) -> np.ndarray:
        """(H - G P G'H) b: what a structure's fit adds to the baseline's own; shape (rows,)."""
        parts = evidence.structure.parts
        pairs = list(
            zip(map(self._design, parts), by_part(parts, evidence.coefficients), strict=True)
        )
        return sum(own[0] @ b for own, b in pairs) - self._G @ sum(own[2] @ b for own, b in pairs)

    def inflation_along(self, plain: Evidence, rival: Evidence) -> float:
        """The robust variance of what a ``rival`` adds to a ``plain`` fit, over the model's.

        It is at least 1. A structure that follows a few wild rows gains as much as that is large.
        """
        left = self._residuals - (fitted := self._explained(plain))
        added = self._explained(rival) - fitted
        added /= max(np.linalg.norm(added), 1e-300)
        return max(robust_variance(added * left, added**2) / self.noise, 1.0)

    def weigh(self, structure: Structure, amplitudes: np.ndarray) -> Evidence:
        """log odds(a) = the known parts' + sum_k [a c_k^2 / (1 + a v_k) - log(1 + a v_k)] / 2.

        v are the eigenvalues of the rest's information given the known parts, and c its score
        along their eigenvectors. The ``amplitudes`` a are equally likely beforehand.
        """
        information, score = self.moments(structure.parts)
        k = sum(own.size for own in structure.known)
        precision = information[:k, :k] + np.eye(k)
        inverse = positive_inverse(precision, np.ones(k))
        known, coupling = inverse @ score[:k], inverse @ information[:k, k:]
        odds = (known @ score[:k] + np.linalg.slogdet(inverse)[1]) / 2 - structure.charge
        if structure.rest is None:
            return Evidence(structure, np.zeros(1), np.array([odds]), known)
        values, vectors = np.linalg.eigh(information[k:, k:] - information[k:, :k] @ coupling)
        signal = (score[k:] - score[:k] @ coupling) @ vectors
        strength = amplitudes[:, None] * values.clip(0)
        shrunk = amplitudes[:, None] / (1 + strength) * signal
        factors = (shrunk @ signal - np.log1p(strength).sum(axis=1)) / 2 - np.log(len(amplitudes))
        rest = vectors @ (softmax(factors) @ shrunk)
        return Evidence(
            structure, amplitudes, odds + factors, np.append(known - coupling @ rest, rest)
        )

    def surface(self, evidence: list[Evidence]) -> Surface:
        """The posterior mean over some structures, with each part at its mean prior variance."""
        sums: dict[int, tuple[Part, np.ndarray, float]] = {}
        for own, share in zip(evidence, shares_of(evidence), strict=True):
            parts = own.structure.parts
            for part, span in zip(parts, spans_of(parts), strict=True):
                _, b, variance = sums.get(id(part), (part, np.zeros(part.size), 0.0))
                variance += share * (own.amplitude if part is own.structure.rest else 1)
                sums[id(part)] = part, b + share * own.coefficients[span], variance
        kept = [(part, b, np.sqrt(variance + 1e-100)) for part, b, variance in sums.values()]
        a = self._alone - sum(self._design(part)[2] @ b for part, b, _ in kept)
        return Surface(
            self.baseline.link,
            self.baseline.parts + [part.scaled(root) for part, _, root in kept],
            by_part(self.baseline.parts, a) + [b / root for _, b, root in kept],
        )

    def covariance(self, evidence: list[Evidence]) -> np.ndarray:
        """Of the coefficients of ``surface(evidence)``, if its parts' scales are their priors'."""
        parts = {id(part): part for own in evidence for part in own.structure.parts}.values()
        scaled = self.surface(evidence).parts[len(self.baseline.parts) :]
        factors = np.repeat(
            [new.scale / old.scale for new, old in zip(scaled, parts, strict=True)],
            [part.size for part in parts],
        )
        information = self.moments(list(parts))[0] * np.outer(factors, factors)
        of_effect = positive_inverse(information + np.eye(len(factors)), np.ones(len(factors)))
        coupling = np.hstack([self._design(part)[2] for part in parts]) * factors
        between = -coupling @ of_effect
        return np.block(
            [[self.noise * self._P - between @ coupling.T, between], [between.T, of_effect]]
        )
