"""The curves of a study of censored times."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._analysis.labels import arm_texts
from .._kinds.time.estimator import KRRSurvival
from ._style import AS_TYPED, axes_or_new, with_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curves(est: KRRSurvival, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Plot each arm's adjusted chance of being without the event, up to the horizon.

    Parameters
    ----------
    est : KRRSurvival
    alpha : float, default 0.05
        One minus the coverage of the interval at each time.
    ax : Axes, optional
    """
    if not isinstance(est, KRRSurvival):
        raise TypeError(f"est must be a fitted KRRSurvival, not a {type(est).__name__}.")
    clock, texts = est._kind.clock, arm_texts(est._fit.schema)
    table, ax = est.curves(clock.shown(clock.edges), alpha), axes_or_new(ax)
    for label in texts:
        point, _, lower, upper = table.xs(label).to_numpy().T
        (line,) = ax.plot(clock.edges, point)
        ax.fill_between(clock.edges, lower, upper, color=line.get_color(), alpha=0.2)
    for text in ax.legend(ax.lines[-len(texts) :], texts.values()).get_texts():
        text.set(**AS_TYPED)
    ax.set_xlabel(f"{clock.unit}, up to the horizon of {clock.edges[-1]:.10g}", **AS_TYPED)
    ax.set_ylabel(f"chance of being without {clock.event}{with_intervals(alpha)}", **AS_TYPED)
    return ax
