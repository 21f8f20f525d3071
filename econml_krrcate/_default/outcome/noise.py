"""How the size of the noise varies with X."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...kernels._products import LogLinear
from ..search.gaussian import Sample
from ..search.linked import Columns, grow_through
from ..search.links import LOG, Linearised, Link, likeliest_power
from ..search.stepwise import Rules

_ROWS = 20_000  # a few terms need no more
_RULES = Rules(4, 2.0)  # a scale needs only its main features
_MOST_SIZE = 4.0  # times the mean, which one in 700 normal residuals exceeds
_POWERS = np.linspace(0, 2.5, 11)
_LEAST_VARIANCE = 0.1  # as a share of the median, so that no row's weight is unbounded


class _Sizes(Linearised):
    """A fit of absolute residuals, in which none counts for over a few times its fitted size.

    The wildest rows would else hide the very unevenness that made them.
    """

    def move(self, eta: np.ndarray) -> None:
        super().move(eta)
        self.target = np.minimum(self.target, self.eta + _MOST_SIZE - 1)

    def fit_power(self) -> None:
        """A size's variance is always as its square."""


def fit_precision(sample: Sample, residuals: np.ndarray, columns: Columns) -> LogLinear | None:
    """Return 1 / var(noise | x), scaled to a mean of 1; or None if the noise seems even.

    Absolute residuals find its shape, as heavy tails disturb them less. Their squares then choose
    the power k in variance = shape^k.
    """
    sample, residuals = sample.first(_ROWS), residuals[:_ROWS]
    size = np.abs(residuals)
    if not (mean := float(np.average(size, weights=sample.weight))):
        return None
    fit = _Sizes(Link(LOG, 0.0, mean, 0.0, -3.0, 3.0, 2.0), size, sample.weight)
    search = replace(columns, coded={}).search(sample, _RULES)
    grow_through(search, fit, np.column_stack([np.ones(len(size)), sample.t]), _RULES.most_terms)
    if not (found := search.result()):
        return None
    logs = search.fitted()
    if not (power := likeliest_power(logs, residuals**2, _POWERS)):
        return None
    exponent = np.minimum(-power * logs, -power * np.median(logs) - np.log(_LEAST_VARIANCE))
    level = np.log(np.average(np.exp(exponent), weights=sample.weight))
    terms = found.fitted()
    terms = replace(terms, scales=-power * terms.scales)
    return LogLinear(terms, -level, exponent.min() - level, exponent.max() - level)
