"""How alike the arms are, and how many rows each average rests on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._inference.averages import AVERAGES
from ..._inference.uncertainty import Uncertainty
from ..._inputs.covariates import Covariates
from ..._model.fitting import Fit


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


def _of_arm(
    covariates: Covariates, own: Uncertainty
) -> tuple[pd.Series, pd.DataFrame, pd.DataFrame]:
    gaps = own.column_means[1] - own.column_means[2], own.weighted_means[1] - own.weighted_means[0]
    sizes = pd.DataFrame(own.effective_rows.T, AVERAGES, ["control", "treated"])
    return pd.Series(own.extrapolated, AVERAGES), sizes, _balance(covariates, np.vstack(gaps))


def overlap(fit: Fit) -> Overlap:
    arms = pd.Index(fit.schema.treatment.labels[1:], name="treatment")
    found = zip(
        *(_of_arm(fit.schema.covariates, own) for own in fit.model.uncertainties), strict=True
    )
    return Overlap(*(own[0] if len(arms) == 1 else pd.concat(own, keys=arms) for own in found))
