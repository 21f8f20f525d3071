"""Data to try the learner on: the paper's three generators and three real studies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ._checks import optional, require

__all__ = [
    "Sample",
    "load_lalonde",
    "load_nhefs",
    "load_thornton",
    "make_dense",
    "make_sparse",
    "make_univariate",
]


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
    require(controls in ("cps", "nsw"), "controls", "be 'cps' or 'nsw'", controls)
    table = _from_causaldata("nsw_mixtape")
    if controls == "cps":
        table = pd.concat([table[table["treat"] == 1], _from_causaldata("cps_mixtape")])
    table = table.drop(columns="data_id").reset_index(drop=True)
    return table.astype({name: float if name.startswith("re") else int for name in table})


def _from_causaldata(name: str) -> pd.DataFrame:
    return (
        optional(f"causaldata.{name}", "These data need the causaldata package").load_pandas().data
    )


def load_nhefs() -> pd.DataFrame:
    """Load an observational study of quitting smoking from the ``causaldata`` package.

    The data are the complete cases of the NHANES I Epidemiologic Follow-up Study.

    Returns
    -------
    DataFrame
        The treatment ``qsmk``, 1 for those who quit; the weight gained from 1971 to 1982,
        ``wt82_71``, in kilograms; and, from 1971, ``sex``, ``race``, ``age``, ``education``,
        ``smokeintensity``, ``smokeyrs``, ``exercise``, ``active`` and ``wt71``.
    """
    whole = ["qsmk", "sex", "race", "age", "education", "smokeintensity", "smokeyrs"]
    types = dict.fromkeys([*whole, "exercise", "active"], int) | {"wt71": float, "wt82_71": float}
    return _from_causaldata("nhefs_complete")[list(types)].astype(float).astype(types)


def load_thornton() -> pd.DataFrame:
    """Load an experiment on paying people to learn their HIV status, from ``causaldata``.

    The data are Thornton's (2008), from Malawi, without the rows that lack one of these columns.

    Returns
    -------
    DataFrame
        The treatment ``any``, 1 for those offered an incentive, and its amount ``tinc``; the
        outcome ``got``, 1 for those who fetched their result; the distance to it in kilometres,
        ``distvct``; ``age``; and the village ``villnum``.
    """
    types = {"any": int, "tinc": float, "got": int, "distvct": float, "age": int, "villnum": int}
    table = _from_causaldata("thornton_hiv")[list(types)].dropna()
    return table.astype(types).reset_index(drop=True)
