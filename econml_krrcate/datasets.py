"""Data to try the learner on: the paper's three generators and the LaLonde study."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

__all__ = ["Sample", "load_lalonde", "make_dense", "make_sparse", "make_univariate"]


@dataclass(frozen=True)
class Sample:
    """A simulated study with a known effect.

    Attributes
    ----------
    Y : ndarray of shape (n,)
        Outcomes.
    T : ndarray of shape (n,)
        Treatment, 0 or 1.
    X : ndarray of shape (n, d)
        Covariates.
    effect : ndarray of shape (n,)
        The true conditional average effect of each row.
    """

    Y: np.ndarray
    T: np.ndarray
    X: np.ndarray
    effect: np.ndarray


def _observe(
    rng: np.random.Generator, X: np.ndarray, baseline: np.ndarray, effect: np.ndarray, noise: float
) -> Sample:
    propensity = np.clip(np.sin(5 * np.linalg.norm(X, axis=1)), 0.1, 0.9)
    T = rng.binomial(1, propensity)
    return Sample(baseline + T * effect + noise * rng.standard_normal(len(X)), T, X, effect)


def make_univariate(n: int = 1000, *, noise: float = 1.0, random_state: int | None = 0) -> Sample:
    """Draw a kinked baseline with the smooth effect x^2, for x uniform on [0, 1].

    Parameters
    ----------
    n : int, default 1000
        Number of rows.
    noise : float, default 1.0
        Standard deviation of the Gaussian noise.
    random_state : int or None, default 0
        Seed.

    Returns
    -------
    Sample
    """
    rng = np.random.default_rng(random_state)
    X = rng.uniform(size=(n, 1))
    x = X[:, 0]
    return _observe(rng, X, 5 * (np.abs(x - 0.4) + np.abs(x - 0.8)), x**2, noise)


def make_dense(n: int = 1000, *, noise: float = 1.0, random_state: int | None = 0) -> Sample:
    """Draw ten columns uniform on [-1, 1], with an effect linear in all of them.

    Parameters
    ----------
    n, noise, random_state
        As in :func:`make_univariate`.

    Returns
    -------
    Sample
    """
    rng = np.random.default_rng(random_state)
    X = rng.uniform(-1, 1, size=(n, 10))
    return _observe(rng, X, 2 * np.sin(X).mean(axis=1), 0.5 * X.mean(axis=1), noise)


def make_sparse(n: int = 1000, *, noise: float = 1.0, random_state: int | None = 0) -> Sample:
    """Draw ten columns uniform on [-1, 1], with an effect quadratic in the first four.

    Parameters
    ----------
    n, noise, random_state
        As in :func:`make_univariate`.

    Returns
    -------
    Sample
    """
    rng = np.random.default_rng(random_state)
    X = rng.uniform(-1, 1, size=(n, 10))
    return _observe(rng, X, 2 * np.sin(X).mean(axis=1), 0.3 * (X[:, :4] ** 2).mean(axis=1), noise)


def load_lalonde(*, controls: str = "cps") -> pd.DataFrame:
    """Load the National Supported Work job-training study from the ``causaldata`` package.

    The data are Dehejia and Wahba's (1999) subset of LaLonde's (1986).

    Parameters
    ----------
    controls : {"cps", "nsw"}, default "cps"
        "cps" sets the 185 trainees beside 15,992 people from the Current Population Survey.
        "nsw" keeps the experiment's own 260 randomized controls.

    Returns
    -------
    DataFrame
        The treatment ``treat``, 1978 earnings ``re78`` in dollars, and the covariates ``age``,
        ``educ``, ``black``, ``hisp``, ``marr``, ``nodegree``, ``re74`` and ``re75``.
    """
    if controls not in ("cps", "nsw"):
        raise ValueError(f"controls must be 'cps' or 'nsw', not {controls!r}.")
    try:
        from causaldata import cps_mixtape, nsw_mixtape
    except ImportError as error:
        raise ImportError(
            "load_lalonde needs the causaldata package: pip install causaldata"
        ) from error
    table = nsw_mixtape.load_pandas().data
    if controls == "cps":
        table = pd.concat([table[table["treat"] == 1], cps_mixtape.load_pandas().data])
    table = table.drop(columns="data_id").reset_index(drop=True)
    return table.astype({name: float if name.startswith("re") else int for name in table})
