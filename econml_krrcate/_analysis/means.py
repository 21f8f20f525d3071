"""Each arm's mean outcome, had every row of a group been given it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .averages import GroupEstimates, indicators, usable_groups, warn_if_extrapolated
from .columns import Groups
from .estimates import Question, estimate
from .events import unseen_errors
from .results import inference_table, limited
from .scores import BASELINE, EFFECT, ScoreStore
from .subsets import scores_for


def means(store: ScoreStore, groups: Groups, alpha: float) -> pd.DataFrame:
    """The baseline's mean, and that plus each arm's average effect: so they differ by those."""
    data, labels = store.data, store.data.schema.treatment.labels
    usable = np.all([usable_groups(data, groups, arm) for arm in data.arms], axis=0)
    if not (k := int(usable.sum())):
        raise ValueError("No group holds every arm: widen the groups or the subset.")
    t, wanted = indicators(data, groups, usable), [(1, BASELINE)]
    wanted += [(arm, EFFECT) for arm in data.arms]
    scores = [scores_for(store, arm, groups.chosen, "ate", signs) for arm, signs in wanted]
    found = GroupEstimates(groups, usable, estimate(data, [Question(s, t, True) for s in scores]))
    (point, covariance), outcome, tables = found.estimates.averages(), data.schema.outcome, []
    for arm in range(len(labels)):
        adding = np.kron(np.isin(np.arange(len(labels)), [0, arm]), np.eye(k))
        variance = ((adding @ covariance) * adding).sum(axis=1)
        variance += unseen_errors(data, arm, t.values, k) ** 2
        level = found.expand(adding @ point) + outcome.centre
        table = inference_table(level, found.expand(variance), groups.labels, alpha)
        tables.append(
            limited(table, outcome.bound, outcome.floor).assign(
                size=np.bincount(groups.codes[groups.chosen])
            )
        )
        if arm:
            shares = found.estimates.extrapolated[arm * k : (arm + 1) * k]
            warn_if_extrapolated(data, arm, groups.labels[usable], shares)
    return pd.concat(tables, keys=labels, names=["treatment", *groups.labels.names])
