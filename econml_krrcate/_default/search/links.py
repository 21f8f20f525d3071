"""Links, and the weighted least squares that stands in for a fit through one."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

IDENTITY, LOG, LOGIT = "identity", "log", "logit"
_RANGE = 6.0  # a predictor stays within this of its overall level, so no row's weight vanishes
_LONGEST_STEP = 2.0  # of the predictor: Newton's method overshoots on a skewed outcome
_POWERS = np.array([1.0, 1.5, 2.0])  # of the mean in the variance, from counts' to amounts'


def likeliest_power(logs: np.ndarray, squares: np.ndarray, powers: np.ndarray) -> float:
    """The k under which normal residuals of variance c exp(k logs) are likeliest.

    It is the first to minimise mean(squares exp(-k (logs - their mean))). Both have shape (rows,).
    """
    means = np.exp(-np.outer(powers, logs - logs.mean())) @ squares
    return float(powers[np.log(means + 1e-300).round(9).argmin()])


@dataclass(frozen=True)
class Link:
    """mean = floor + span g(eta), for g the identity, exp or expit, and eta within [low, high].

    Through the log, the variance is a ``power`` of the mean's distance from the floor.
    """

    kind: str = IDENTITY
    floor: float = 0.0
    span: float = 1.0
    level: float = 0.0
    low: float = -np.inf
    high: float = np.inf
    power: float = 1.0

    @classmethod
    def bounded(cls, y: np.ndarray, weight: np.ndarray, reach: float = 0.0) -> Link:
        """The logit for two values, or if both ends lie within ``reach`` of the mean.

        Else the log, from the end that the values crowd towards.
        """
        least, most, mean = float(y.min()), float(y.max()), float(np.average(y, weights=weight))
        if not least < mean < most:
            return cls()
        if ((y == least) | (y == most)).all() or max(mean - least, most - mean) <= reach:
            level = float(logit((mean - least) / (most - least)))
            ends = min(level, 0) - _RANGE, max(level, 0) + _RANGE
            return cls(LOGIT, least, most - least, level, *ends)
        floor, far = (least, most) if mean - least <= most - mean else (most, least)
        return cls(LOG, floor, mean - floor, 0.0, -_RANGE, np.log((far - floor) / (mean - floor)))

    @property
    def bends(self) -> bool:
        return self.kind != IDENTITY

    def mean(self, eta: np.ndarray) -> np.ndarray:
        if not self.bends:
            return eta
        inverse = expit if self.kind == LOGIT else np.exp
        return self.floor + self.span * inverse(eta.clip(self.low, self.high))

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """d mean / d eta."""
        if not self.bends:
            return np.ones_like(eta)
        share = (self.mean(eta) - self.floor) / self.span
        return self.span * share * (1 - share * (self.kind == LOGIT))

    def variance(self, eta: np.ndarray) -> np.ndarray:
        """Of the outcome, up to a constant."""
        return (self.slope(eta) / self.span) ** self.power * self.span**2


class Linearised:
    """A fit of y through a link, at its present predictor ``eta``, as weighted least squares.

    ``target`` is eta + (y - mean) / slope, and ``root`` is sqrt(weight slope^2 / variance). All
    have shape (rows,). Through the identity they are y and sqrt(weight), and never move.
    """

    def __init__(self, link: Link, y: np.ndarray, weight: np.ndarray) -> None:
        self.link, self.y, self.weight = link, y, weight
        self.eta = np.full(len(y), link.level)
        self.move(self.eta)

    def first(self, count: int) -> Linearised:
        """The same fit, at the first rows alone."""
        own = copy(self)
        for name in ("y", "weight", "eta", "slope", "target", "root"):
            setattr(own, name, getattr(self, name)[:count])
        return own

    def move(self, eta: np.ndarray) -> None:
        link = self.link
        if link.bends:
            eta = self.eta + (eta - self.eta).clip(-_LONGEST_STEP, _LONGEST_STEP)
        self.eta = eta = eta.clip(link.low, link.high)
        self.slope = link.slope(eta)
        self.target = eta + (self.y - link.mean(eta)) / self.slope if link.bends else self.y
        self.root = np.sqrt(self.weight / link.variance(eta)) * np.abs(self.slope)

    def fit_power(self) -> None:
        """Let the variance grow with the mean as the present residuals do."""
        if self.link.kind == LOG:
            squares = self.weight * (self.y - self.link.mean(self.eta)) ** 2
            self.link = replace(self.link, power=likeliest_power(self.eta, squares, _POWERS))
            self.move(self.eta)

    def losses(self) -> np.ndarray:
        """Each row's |y - mean| / s + log s, for s in proportion to its standard deviation.

        That is minus Laplace's log likelihood, in which wild rows have less say than in Gauss's.
        """
        sizes = np.abs(self.root * (self.target - self.eta)) + 1e-100
        return sizes / sizes.mean() + np.log(sizes.mean() * np.abs(self.slope) / self.root)
