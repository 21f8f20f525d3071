"""What a fit tells a reader: averages, selection, overlap and the summary."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._inference.averages import AVERAGES
from .._inference.overlap import EXTRAPOLATION_LIMIT
from .._inference.uncertainty import Uncertainty
from .._inputs.covariates import Covariates
from .._model.fitting import Fit
from .._model.prediction import Query
from .display import TextSummary, describe_comparison


@dataclass(frozen=True)
class Overlap:
    """How well the data support each average. With several arms, each index starts with the arm.

    Attributes
    ----------
    extrapolated : Series
        For "ate", "att" and "atc", the share of rows with no counterpart in the other arm.
    effective_rows : DataFrame
        For each average, the effective sample size of the "control" and "treated" rows under the
        weights that the estimate implies.
    balance : DataFrame
        For each encoded column, treated minus control in standard deviations: "before" weighting,
        and under each average's implied weights.
    """

    extrapolated: pd.Series
    effective_rows: pd.DataFrame
    balance: pd.DataFrame

    def __repr__(self) -> str:
        parts = {
            "Share of rows extrapolated": self.extrapolated,
            "Effective sample size": self.effective_rows,
            "Standardized differences": self.balance,
        }
        return "\n\n".join(
            f"{title}\n{table.round(3).to_string()}" for title, table in parts.items()
        )


def uncertainties(fit: Fit) -> list[Uncertainty]:
    found = [contrast.uncertainty for contrast in fit.model.contrasts if contrast.uncertainty]
    if not found:
        raise AttributeError(
            "The model was fitted with inference=None: refit with inference='auto' for this."
        )
    return found


def _arms(fit: Fit) -> pd.Index:
    return pd.Index(fit.schema.treatment.labels[1:], name="treatment")


def by_arm(fit: Fit, values: Any) -> Any:
    return float(values[0]) if len(values) == 1 else pd.Series(values, index=_arms(fit))


def _stack(fit: Fit, tables: list[Any]) -> Any:
    return tables[0] if len(tables) == 1 else pd.concat(tables, keys=_arms(fit))


def average_values(fit: Fit, name: str) -> np.ndarray:
    outcome = fit.schema.outcome
    values = (
        np.array([c.averages[AVERAGES.index(name)] for c in fit.model.contrasts]) * outcome.scale
    )
    return outcome.limit(values)


def average_stderrs(fit: Fit, name: str) -> np.ndarray:
    index = AVERAGES.index(name)
    if fit.replicas:
        stderr = np.std(
            [[c.averages[index] for c in r.contrasts] for r in fit.replicas], axis=0, ddof=1
        )
    else:
        stderr = np.array([own.stderr[index] for own in uncertainties(fit)])
    return stderr * fit.schema.outcome.scale


def selection(fit: Fit) -> pd.DataFrame:
    tables = [pd.DataFrame(contrast.selection) for contrast in fit.model.contrasts]
    return (
        tables[0] if len(tables) == 1 else _stack(fit, tables).reset_index(0).reset_index(drop=True)
    )


def _balance(covariates: Covariates, gaps: np.ndarray) -> pd.DataFrame:
    """``gaps`` has a column for each encoded column, and then for each level of the coded ones."""
    spread = covariates.moments[:, 1]
    spreads = list(np.where(spread > 0, 1 if covariates.standardize else spread, np.inf))
    names: list[str] = []
    places: list[int] = []
    for column, span in zip(covariates.columns, covariates.spans, strict=True):
        if column.coding != "codes":
            count = len(span) - column.is_ranked
            names, places = names + column.encoded_names[:count], places + span[:count]
        elif gaps.shape[1] > len(spread):
            names += column.level_names
            places += range(len(spreads), len(spreads) + len(column.shares))
            spreads += [np.sqrt(share * (1 - share)) or np.inf for share in column.shares]
    scaled = gaps[:, places] / np.array(spreads)[places]
    return pd.DataFrame(scaled.T, index=names, columns=["before", *AVERAGES])


def overlap(fit: Fit) -> Overlap:
    shares, sizes, balances = [], [], []
    for own in uncertainties(fit):
        shares.append(pd.Series(own.extrapolated, index=AVERAGES))
        sizes.append(
            pd.DataFrame(own.effective_rows.T, index=AVERAGES, columns=["control", "treated"])
        )
        gaps = np.vstack(
            [
                own.column_means[1] - own.column_means[2],
                own.weighted_means[1] - own.weighted_means[0],
            ]
        )
        balances.append(_balance(fit.schema.covariates, gaps))
    return Overlap(*(_stack(fit, tables) for tables in (shares, sizes, balances)))


def _contrast_label(fit: Fit, arm: int) -> str:
    labels = fit.schema.treatment.labels
    return f"{labels[arm]} vs {labels[0]}"


def extrapolated_shares(query: Query, signs: np.ndarray) -> np.ndarray:
    """For each contrast that is used, the share of rows outside its support; NaN without W."""
    contrasts = query.fit.model.contrasts
    shares = np.full(len(contrasts), np.nan)
    if query.compact.shape[1] == len(query.fit.schema.covariates.columns):
        for k, contrast in enumerate(contrasts):
            if contrast.uncertainty and signs[:, k].any():
                shares[k] = query.apply(contrast.uncertainty.support.lacks).mean()
    return shares


def extrapolation_message(fit: Fit, arm: int, name: str, share: float | None = None) -> str | None:
    """Explain an average that rests on extrapolation; ``share`` is for chosen rows."""
    own = fit.model.contrasts[arm - 1].uncertainty
    if own is None:
        return None
    share = own.extrapolated[AVERAGES.index(name)] if share is None else share
    if share <= EXTRAPOLATION_LIMIT:
        return None
    sound = [
        other.upper()
        for other, value in zip(AVERAGES, own.extrapolated, strict=True)
        if value <= EXTRAPOLATION_LIMIT
    ]
    cure = (
        f"The {' and '.join(sound)} can be estimated without it."
        if sound
        else "So does every other average: keep only rows that occur in both arms."
    )
    subject = name.upper() if name in AVERAGES else name
    return (
        f"The {subject} ({_contrast_label(fit, arm)}) rests on extrapolation: "
        f"{share:.0%} of its rows "
        f"have no counterpart in the other arm. {cure} See overlap_."
    )


def _describe_contrast(fit: Fit, arm: int) -> list[str]:
    contrast = fit.model.contrasts[arm - 1]
    weights = pd.DataFrame(contrast.selection).groupby("kernel")["weight"].sum().nlargest(3)
    structures = "; ".join(
        f"{name} ({weight:.0%})" for name, weight in weights[weights >= 0.01].items()
    )
    ranks = contrast.ranks
    effect_rank = max(part.rank for curve in contrast.curves for part in curve)
    lines = [
        f"Structure selected: {structures}",
        f"Rank: {ranks[0]} and {ranks[1]} for the nuisances, {effect_rank} for the effect",
    ]
    if (own := contrast.uncertainty) and np.isfinite(own.varying_pvalue):
        lines.append(f"Test that the effect does not vary with X: p = {own.varying_pvalue:.3g}")
    if len(fit.model.contrasts) > 1:
        lines = [f"{_contrast_label(fit, arm)}. {line}" for line in lines]
    return lines + [
        message for name in AVERAGES if (message := extrapolation_message(fit, arm, name))
    ]


def enough_decimals(fit: Fit, decimals: int) -> int:
    """Rounding must not turn effects in tiny units into zeros."""
    return decimals + max(0, -1 - int(np.floor(np.log10(fit.schema.outcome.scale))))


def summary(fit: Fit, importances: np.ndarray, alpha: float, decimals: int) -> TextSummary:
    schema, report = fit.schema, TextSummary()
    arms = range(1, len(schema.arm_count))
    stubs = [f"{name.upper()}, {_contrast_label(fit, arm)}" for arm in arms for name in AVERAGES]
    point = np.ravel([average_values(fit, name) for name in AVERAGES], order="F")
    columns = {"point_estimate": point}
    if measured := fit.model.contrasts[0].uncertainty is not None:
        stderr = np.ravel([average_stderrs(fit, name) for name in AVERAGES], order="F")
        margin, limit = norm.isf(alpha / 2) * stderr, schema.outcome.limit
        columns |= {
            "stderr": stderr,
            "pvalue": 2 * norm.sf(np.abs(point) / np.maximum(stderr, 1e-300)),
        }
        columns |= {
            "ci_lower": limit(point - margin),
            "ci_upper": limit(point + margin),
        }
    decimals = enough_decimals(fit, decimals)
    title = (
        f"Average effects, with {100 * (1 - alpha):g}% intervals" if measured else "Average effects"
    )
    report.add_table(
        np.column_stack(list(columns.values())).round(decimals), list(columns), stubs, title
    )
    if measured:
        rows = [
            [f"{own.extrapolated[k]:.0%}", *(f"{size:,.0f}" for size in own.effective_rows[:, k])]
            for own in uncertainties(fit)
            for k in range(len(AVERAGES))
        ]
        report.add_table(
            rows, ["extrapolated", "effective controls", "effective treated"], stubs, "Overlap"
        )
    counts = zip(schema.treatment.labels, schema.arm_count, strict=True)
    lines = ["Rows by arm: " + ", ".join(f"{label}: {count:,}" for label, count in counts)]
    lines += describe_comparison(schema, None)
    leading = pd.Series(importances, index=schema.covariates.given["X"]).nlargest(5)
    if len(leading := leading[leading >= 0.01]):
        lines.append(
            "Leading columns: "
            + ", ".join(f"{name} ({share:.0%})" for name, share in leading.items())
        )
    lines += [line for arm in arms for line in _describe_contrast(fit, arm)] + fit.model.doubts
    report.add_extra_txt([textwrap.fill(line, 90, subsequent_indent="  ") for line in lines])
    return report
