"""A fitted panel: arms on the changes from before each start, and a placebo on earlier periods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..._analysis.account import Account, Exhibit
from ..._analysis.dataset import Dataset
from ..._analysis.labels import Results, outcome_text
from ..._analysis.numbers import pvalue
from ..._analysis.results import limited, ratio_table
from ..._analysis.scores import ScoreStore
from ..._analysis.words import Words
from ..._checks import check_choice, check_count
from ..._estimator.kind import Arguments, Kind
from ..._inference.overlap import EXTRAPOLATION_LIMIT
from ..._inference.ratio import Ratio
from ..._inputs.limits import FEW_CLUSTERS, MIN_CLUSTERS_PER_ARM, MIN_ROWS_PER_ARM
from ..._inputs.tables import as_series, has_names
from ..._model import saving
from ..._model.model import Move
from ..._model.parameters import check_parameters
from ..._warnings import quietly, warn
from ..arms.kind import Arms
from .analysis import PanelRows
from .changes import Changes
from .curve import OverTime, without_time
from .events import Events, effective_clusters, event_table, varying_pvalue, widening
from .rollout import Rollout

_DESIGN = ("anticipation", "controls", "categories", "discrete_outcome", "positive_class")
_ROLES = ("change in the outcome Y", "treatment T")
# Of the test of earlier trends: for a warning, which sound data must not get, and for a report.
_PLAIN_LEVEL, _REPORT_LEVEL = 1e-3, 0.05
# With fewer in either arm, a score is fitted to the same units again and again, and balancing it
# adds more noise than it takes off bias. The model of the changes then adjusts alone.
_MANY_CLUSTERS = 200
NO_ESTIMAND = "DoWhy has no estimand for parallel trends: fit KRRPanel directly, and use analyze."
_CHANGES = "A panel compares changes, and tells the effect on the treated alone"
_REFUSALS = {
    "target": f"{_CHANGES}: leave target out.",
    "scale='ratio'": f"{_CHANGES}, with no level to divide by: use scale='difference'.",
    "means": f"{_CHANGES}, not the mean outcome if all were treated alike: use average.",
    "transport": f"{_CHANGES}. For treated units with other columns, use ate(X).",
    "sensitivity": "A panel allows hidden causes of a unit's level, and assumes parallel trends. "
    "Judge those by event_study() and pretrend_pvalue_.",
}


def _for_arms(params: Arguments, changes: Changes) -> Arguments:
    """A change is a number, whatever the outcome is. The cells are balanced by their weights."""
    table, is_large = changes.rollout.table, effective_clusters(changes.rows) >= _MANY_CLUSTERS
    return params | {
        "categories": changes.rollout.treatment.labels,
        "discrete_outcome": False,
        "positive_class": None,
        "balances": is_large and table.x.shape[1] + table.w.shape[1] > 0,
    }


def _shortage(changes: Changes) -> str:
    """Why these changes are too few to fit, if they are."""
    treated, least = changes.treated, changes.rows["arm"].value_counts().min()
    if not len(treated):
        return "There is no untreated comparison for any treated row."
    return (
        f"Treated units or clusters that can be compared: {treated['cluster'].nunique()}, such as "
        f"that of {changes.rollout.name(treated['unit'].iloc[0])!r}. An effect cannot be told from "
        f"their own ups and downs: it needs {MIN_CLUSTERS_PER_ARM}, and {MIN_ROWS_PER_ARM} rows "
        "each of the treated and their controls. For so few, use a synthetic control."
    ) * bool(treated["cluster"].nunique() < MIN_CLUSTERS_PER_ARM or least < MIN_ROWS_PER_ARM)


def _read_changes(arguments: Arguments, design: Arguments) -> tuple[Changes, list[str]]:
    """Also what a user must be told of them."""
    changes = Changes.of(Rollout.read(arguments, design), design)
    doubts = list(changes.omissions(design["anticipation"]))
    if shortage := _shortage(changes):
        raise ValueError(" ".join([shortage, *doubts]))
    if round(clusters := effective_clusters(changes.rows)) < FEW_CLUSTERS:
        doubts.append(
            f"By their weights, the treated or their controls amount to only {clusters:.0f} units "
            "or clusters. The errors of att_ and the event study are widened for that, but expect "
            "other intervals to be too narrow. Add units, or use smaller clusters."
        )
    return changes, doubts


def _placebo(arms: Arms, rollout: Rollout, design: Arguments, params: Arguments) -> list[Events]:
    """The averages before the start, if there are rows enough."""
    if _shortage(changes := Changes.of(rollout, design, is_placebo=True)):
        return []
    with quietly():  # these are the same units and columns
        placebo = arms.refit(given := changes.arguments(), params, for_averages=True)
        return [Events.of(changes.rows, placebo.scores(given, params)[1])]


@dataclass(frozen=True)
class Panel(Kind):
    """``arms`` is the fit to the changes, and ``fit`` the same in the user's columns.

    ``events`` are any placebo's, and then the treated rows'. ``clusters`` is the effective number.
    The curve is at the periods ``since`` the start, or else averaged over them.
    """

    arms: Arms
    design: Arguments
    events: list[Events]
    clusters: float
    varying: float
    counts: str
    warnings: list[str]
    since: np.ndarray | None = None

    @classmethod
    def learn(cls, arguments: Arguments, params: Arguments, inference: Any) -> Panel:
        """The test of earlier trends needs errors, so None means "auto"."""
        check_count(params["anticipation"], "anticipation", 0)
        check_choice(params["controls"], "controls", ("not yet", "never"))
        check_parameters(params)
        passed = [name for name in ("groups", "sample_weight") if arguments[name] is not None]
        design = {name: params[name] for name in _DESIGN} | {"passed": passed}
        changes, doubts = _read_changes(arguments, design)
        rollout, rows, given = changes.rollout, changes.rows, changes.arguments()
        params = _for_arms(params, changes)
        arms = Arms.learn(given, params, inference or "auto", _ROLES)
        count, is_named = rows["since"].max() + 1, has_names(arguments["X"])
        fit = without_time(arms.fit, count, rollout.outcome, is_named, list(rollout.table.w))
        store = arms.scores(given, params)[1]
        later, varying = Events.of(rows, store), varying_pvalue(rows, store, fit.model.reference)
        del given, store  # the placebo needs their room
        events = [*_placebo(arms, rollout, design, params), later]
        controls, treated = rows.groupby("arm")["unit"].nunique()
        counts = (
            f"The fit compared {len(changes.treated):,} treated rows of {treated:,} units with the "
            f"same periods of {controls:,} units that were {design['controls']} treated."
        )
        panel = cls(fit, arms, design, events, effective_clusters(rows), varying, counts, doubts)
        warn(*doubts, *panel.trend_doubts(_PLAIN_LEVEL))
        return panel

    def refit(self, arguments: Arguments, params: Arguments, for_averages: bool) -> Panel:
        """Only the curve, on some of the changes."""
        arms, count = self.arms.refit(arguments, params, for_averages), len(self.fit.model.times)
        return replace(self, fit=without_time(arms.fit, count, self.fit.schema.outcome, True, []))

    @cached_property
    def words(self) -> Words:
        own = Arms(self.fit).words
        return replace(
            own,
            notes=[f"{own.notes[0]}, for treated units", *own.notes[1:]],
            average="att",
            rows="the treated rows",
            targets={"ate": "att", "att": "att"},
            refusals=_REFUSALS,
        )

    def after(self, since: Any) -> Panel:
        """The same study, with its curve at one time since the start, or one for each row."""
        known, asked = self.events[-1].since, as_series(np.atleast_1d(since), "since")
        if len(unknown := asked[~asked.isin(known.tolist())].tolist()):
            raise ValueError(
                f"since must be a number of periods after the start at which treated units were "
                f"seen, from {known[0]} to {known[-1]}, not {unknown[0]!r}."
            )
        return replace(self, since=asked.to_numpy(int)[:, None])

    def _over_time(self, move: Move) -> Move:
        since, shares = self.since, np.ones(1)
        if since is None:
            since, shares = self.events[-1].since[None], self.events[-1].weight
        weights, since = np.broadcast_arrays(move.weights * shares / np.sum(shares), since)
        return replace(move, weights=weights, doses=since)

    def move(self, T0: Any, T1: Any) -> Move:
        return self._over_time(Arms(self.fit).move(T0, T1))

    def slopes(self, T: Any = None) -> list[Move]:
        return [self._over_time(Move(np.ones((1, 1)), bound=self.fit.schema.outcome.bound))]

    def variation(self, z: np.ndarray) -> np.ndarray:
        return self.fit.model.changes(z, self.slopes()[0])[:, None]

    def doubts(self, move: Move | None = None, extrapolated: Any = None) -> list[str]:
        share = self.fit.model.uncertainties[0].extrapolated[1]
        return [
            f"The ATT rests on extrapolation: {share:.0%} of the treated rows have no control like "
            "them. Keep only units that could have started later, or drop columns of X and W that "
            "cannot change a trend."
        ] * bool(share > EXTRAPOLATION_LIMIT)

    def scores(self, arguments: Arguments, params: Arguments) -> tuple[Dataset, ScoreStore]:
        labels, classes = self.words.labels, self.fit.schema.outcome.classes or [None]
        design = self.design | {"categories": labels, "positive_class": classes[-1]}
        changes, doubts = _read_changes(arguments, design)
        doubts += [
            f"The model was fitted with {name}, but analyze was not given the same, so its "
            "estimates and errors do without. Pass what you passed to fit."
            for name in design["passed"]
            if arguments[name] is None
        ]
        warn(*(own for own in doubts if own not in self.warnings))
        data = Dataset.read(self, self.arms.fit, _for_arms(params, changes), changes.arguments())
        as_asked = {
            "arguments": arguments,
            "given": arguments,
            "params": params,
            "schema": replace(data.schema, covariates=self.fit.schema.covariates),
            "tables": [replace(own, x=own.x.iloc[:, :-1]) for own in data.tables],
        }
        return PanelRows(**vars(data) | as_asked, changes=changes), ScoreStore(data)

    def average(self, arm: int, target: str) -> Ratio:
        own = self.arms.average(1, "att")
        variance = float(own.top_variance * widening(self.clusters) ** 2)
        return Ratio.normal(self.fit.schema.outcome.limit(own.point), variance)

    @property
    def pvalues(self) -> list[float]:
        return [self.varying]

    @property
    def pretrend_pvalue(self) -> float:
        return self.events[0].pvalue(-self.design["anticipation"])

    def trend_doubts(self, level: float) -> list[str]:
        return [
            "The treated units and their controls were already moving apart before the start "
            f"({pvalue(self.pretrend_pvalue, 'p')}), so the effects may be that drift. Look at "
            "the event study; then adjust for what drives it, or allow for anticipation."
        ] * bool(self.pretrend_pvalue < level)

    def event_study(self, alpha: float, uniform: bool) -> pd.DataFrame:
        table = event_table(self.events, alpha, uniform)
        return Results.of(limited(table, self.fit.schema.outcome.bound), {})

    @property
    def verdict(self) -> str:
        """What the test of earlier trends can and cannot show."""
        if np.isnan(self.pretrend_pvalue):
            return "Earlier trends cannot be tested: too few units were seen twice before a start."
        return (
            f"Test that trends were parallel before the start: {pvalue(self.pretrend_pvalue, 'p')}"
            ". A small p is evidence against the design. A large one does not show that it holds: "
            "the test can miss a drift that matters, and says nothing of later periods."
        )

    def summary(self, alpha: float) -> tuple[dict[str, pd.DataFrame], list[str]]:
        att = limited(ratio_table(self.average(1, "att"), ["ATT"], alpha), self.slopes()[0].bound)
        tables = {
            f"Average effect, with its {100 * (1 - alpha):g}% interval": att,
            "By periods since the start": self.event_study(alpha, False).rename(str),
        }
        doubts = *self.trend_doubts(_PLAIN_LEVEL), *self.doubts(), *self.fit.model.doubts
        return tables, [self.counts, self.verdict, *self.warnings, *doubts]

    def account(self, analysis: Any) -> Account:
        name, outcome = self.words.treatment, outcome_text(self.fit.schema)
        return Account(
            [f"starting {name}"],
            outcome,
            "the treated units, in their periods from the start",
            f"Parallel trends: without {name}, the treated units would have moved as untreated "
            "units did that are like them in the recorded columns.",
            f"Something else may have changed for the treated units just when {name} began. The "
            "data cannot rule that out.",
            [*self.trend_doubts(_REPORT_LEVEL), *self.doubts(), *self.warnings],
            [Exhibit(f"{self.counts} Each unit's change is from its own mean before that start.")],
            [
                Exhibit(
                    "The effect in each period, counted from a unit's start. Before period 0, it "
                    f"should stay near zero. {self.verdict}",
                    self.event_study(_REPORT_LEVEL, False)
                    .drop(columns="pvalue")
                    .rename_axis("periods since the start"),
                    f"effect on {outcome}",
                    is_curve=True,
                )
            ],
        )

    def contrast(self, *arguments: Any, **named: Any) -> NoReturn:
        raise ValueError(NO_ESTIMAND)

    exposure = mean_outcome = contrast


saving.register(panel=Panel, panel_events=Events, panel_model=OverTime)
