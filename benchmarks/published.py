"""Designs from the literature, for arms, doses, instruments and censored times.

Those for doses return X, T, Y and mu, where mu(t) is each row's mean outcome at the dose t.
"""

import numpy as np
from scipy.special import expit
from scipy.stats import norm, poisson


def _rng(name, rep):
    return np.random.default_rng([rep, *name.encode()])


def kim_wang(rep, n=1000):
    """Kim and Wang (2026). The population curve is sin t; their score is its MISE on [-pi, pi]."""
    g = _rng("kim_wang", rep)
    X = g.uniform(-1, 1, (n, 10))
    lean = expit(2 * X.sum(1))
    T = np.pi * (2 * g.beta(20 * lean, 20 * (1 - lean)) - 1)

    def mu(t):
        return np.sin(t) + 4 * np.sin(X).mean(1) * (np.sin(t) + 1)

    return X, T, mu(T) + g.standard_normal(n), mu


def colangelo_lee(rep, n=1000):
    """Their DGP 2, with 100 columns. The population curve is 1.2 t + t^2; they score t = 0."""
    g = _rng("cl", rep)
    cov = np.eye(100) + 0.5 * (np.eye(100, k=1) + np.eye(100, k=-1))
    X = g.standard_normal((n, 100)) @ np.linalg.cholesky(cov).T
    index = X @ np.arange(1.0, 101) ** -2
    T = norm.cdf(3 * index) + 0.75 * g.standard_normal(n) - 0.5

    def mu(t):
        return 1.2 * (t + index) + t * (t + X[:, 0])

    return X, T, mu(T) + (0.5 + norm.cdf(X[:, 0])) * g.standard_normal(n), mu


def vcnet_simulation(rep, n=500):
    """Nie et al. (2021), who score the squared error of mean(mu(t)) at test rows' own doses."""
    g = _rng("vcnet", rep)
    X = g.uniform(size=(n, 6))
    a, _b, c, d, e, f = X.T
    s = (10 * np.sin(X[:, :3].max(1)) + X[:, 2:5].max(1) ** 3) / (1 + (a + e) ** 2)
    s += np.sin(c / 2) * (1 + np.exp(d - c / 2)) + c**2 + 2 * (np.sin(d) + e) - 6.5
    T = expit(s + 0.5 * g.standard_normal(n))
    level = 4 * np.maximum(a, f) ** 3 * np.sin(d) / (1 + 2 * c**2)

    def mu(t):
        return np.cos(2 * np.pi * (t - 0.5)) * (t**2 + level)

    return X, T, mu(T) + 0.5 * g.standard_normal(n), mu


# Athey, Tibshirani and Wager (2019), with confounding, a main effect and n = 2,000:
# additive, the effect's columns, all columns, and the best MSE printed.
ATHEY_IV = [
    (True, 2, 10, 0.26),
    (True, 2, 20, 0.34),
    (True, 4, 10, 0.44),
    (True, 4, 20, 0.67),
    (False, 2, 10, 0.34),
    (False, 2, 20, 0.41),
    (False, 4, 10, 0.66),
    (False, 4, 20, 0.84),
]


def athey_iv(rep, n=2000):
    """Returns X, Z, T, Y, new rows and their effects, for the design ATHEY_IV[rep % 8]."""
    g, (additive, k, p, _) = _rng("athey_iv", rep), ATHEY_IV[rep % 8]

    def shape(A):
        return np.maximum(A, 0).sum(1) if additive else np.maximum(A.sum(1), 0)

    X, new, noise, Z = (
        g.standard_normal((n, p)),
        g.standard_normal((1000, p)),
        g.standard_normal(n),
        g.binomial(1, 2 / 3, n),
    )
    T = Z * g.binomial(1, expit(noise))
    return (
        X,
        Z,
        T,
        (T - 0.5) * shape(X[:, :k]) + 3 * shape(X[:, k : k + 2]) + noise,
        new,
        shape(new[:, :k]),
    )


def cui(design, rep, n=2000):
    """The four designs of Cui, Kosorok, Sverdrup, Wager and Zhu (2023), with five columns.

    Returns X, T, time, event, the horizon, new rows, and their effects on the mean time up to it.
    Times may be 0.
    """
    g, horizon = _rng(f"cui{design}", rep), [1.5, 2, 15, 3][design - 1]
    X, new = g.random((2, n, 5))

    def law(X, arm):
        a, b, c = X[:, :3].T
        untreated = 0.7 * b**0.5 + 0.2 * c - 0.8 * (a < 0.5) - 1.85
        return [
            untreated + arm * (0.7 - 0.4 * ((a < 0.5) + b**0.5)),
            np.exp(a + arm * (b - 0.5)),
            6 + b**2 + c + arm * (2 * a**0.5 - 0.6),
            b + c + arm * (a - 0.3).clip(0),
        ][design - 1]

    def mean_time(v):
        if design == 1:
            before = np.exp(v + 0.5) * norm.cdf(np.log(horizon) - v - 1)
            return before + horizon * norm.cdf(v - np.log(horizon))
        if design == 2:
            u = v * horizon**0.5
            return 2 * (1 - (1 + u) * np.exp(-u)) / v**2
        return sum(poisson.sf(k, v) for k in range(horizon))

    a, b, c = X[:, :3].T
    chance = expit(a) * expit(b) if design == 4 else 0.25 + 5 * a * (1 - a) ** 3
    T = (g.random(n) < chance).astype(int)
    if design == 1:
        rate = 0.2 * c - 0.5 * b**0.5 - 1.75 + T * (1.15 + 0.5 * (a < 0.5) - 0.3 * b**0.5)
        life, seen = g.lognormal(law(X, T)), g.weibull(2, n) * np.exp(-rate / 2)
    elif design == 2:
        life, seen = g.weibull(0.5, n) / law(X, T) ** 2, g.uniform(0, 3, n)
    else:
        life = g.poisson(law(X, T))
        seen = g.poisson((12 if design == 3 else 1) + np.logaddexp(0, c))
    effect = mean_time(law(new, 1)) - mean_time(law(new, 0))
    return X, T, np.minimum(life, seen).round(2), life <= seen, horizon, new, effect


def hill(rep, X, T):
    """Hill's (2011) surface B, with fresh slopes, on IHDP's columns and arms: Y and the effects.

    The untreated outcome is exponential in the columns and the treated one is linear, so no one
    link suits both.
    """
    g = _rng("hill", rep)
    slopes = g.choice(np.arange(5) / 10, X.shape[1], p=[0.6, 0.1, 0.1, 0.1, 0.1])
    control, treated = np.exp((X + 0.5) @ slopes), X @ slopes
    treated += 4 - (treated - control)[T == 1].mean()
    return np.where(T, treated, control) + g.standard_normal(len(T)), treated - control
