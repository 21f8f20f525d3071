"""What all plots share."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from .._inputs.schema import Schema

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Otherwise matplotlib reads a name with two dollar signs as mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def keep_ticks_as_typed(axis: Axis, labels: Any) -> None:
    labels = list(dict.fromkeys(labels))
    axis.set_ticks(axis.convert_units(labels), labels, **AS_TYPED)


def chosen_arm(schema: Schema, arm: Any) -> Hashable:
    others = schema.treatment.labels[1:]
    if arm is None and len(others) == 1:
        return others[0]
    if arm not in others:
        raise ValueError(f"arm must be one of {others}, not {arm!r}.")
    return arm
