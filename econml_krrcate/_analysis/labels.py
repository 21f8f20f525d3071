"""Words for a reader: "coached" for True against False, and "20 to 34" for (20.014, 34.034]."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.schema import Schema
from .numbers import cells

_ROUNDING_SHARE = 0.1  # an edge is shown in steps of at most this share of the range beside it
_TYPED_DIGITS = 3  # an edge with no more digits was probably typed, and stays as it is
_WIDTH, _DECIMALS = 98, 3  # pandas adds two characters to a line that it continues

Texts = dict[Hashable, dict[Hashable, str]]


def _number(edge: float, width: float) -> str:
    if float(f"{edge:.{_TYPED_DIGITS}g}") != edge and edge % 1:
        step = _ROUNDING_SHARE * (width if np.isfinite(width) else abs(edge))
        edge = round(edge, max(int(np.ceil(-np.log10(step))), 0))
    return f"{edge + 0.0:{',' if abs(edge) >= 10_000 else ''}.12g}"


def _moment(moment: pd.Timestamp, by_day: bool) -> str:
    return moment.strftime("%Y-%m-%d" if by_day else "%Y-%m-%d %H:%M:%S")


def _edge(edge: Any, width: Any) -> str:
    if not isinstance(edge, pd.Timestamp | pd.Timedelta):
        return _number(float(edge), float(width))
    by_day = width >= pd.Timedelta(days=2)
    if isinstance(edge, pd.Timestamp):
        return _moment(edge.round("s"), by_day)
    return f"{edge.round('D').days} days" if by_day else str(edge.round("s"))


def _range(own: pd.Interval, widths: dict[Any, Any]) -> str:
    if own.left == -np.inf and own.right == np.inf:
        return "all"
    if own.left == -np.inf:
        return ("up to " if own.closed_right else "under ") + _edge(own.right, widths[own.right])
    low = _edge(own.left, widths[own.left])
    if own.right == np.inf:
        return f"{low} or more" if own.closed_left else f"over {low}"
    return f"{low} to {_edge(own.right, widths[own.right])}"


def level_texts(values: Iterable[Hashable], flag: Hashable | None = None) -> dict[Hashable, str]:
    """The text of each value that does not read well as it is. ``flag`` names what True means."""
    values, widths, texts = list(values), {}, {}  # type: ignore[var-annotated]
    for own in (own for own in values if isinstance(own, pd.Interval)):
        for edge in (own.left, own.right):
            widths[edge] = min(widths.get(edge, own.length), own.length)
    by_day = all(own == own.normalize() for own in values if isinstance(own, pd.Timestamp))
    for value in values:
        if isinstance(value, pd.Interval):
            texts[value] = _range(value, widths) if value.length else str(value.left)
        elif isinstance(value, pd.Timestamp) and by_day:
            texts[value] = _moment(value, True)
        elif isinstance(value, bool | np.bool_) and flag is not None:
            texts[value] = f"{flag}" if value else f"not {flag}"
    return texts


def _is_flag(labels: list[Hashable]) -> bool:
    return set(labels) == {0, 1}


def _name(name: Hashable, argument: str, otherwise: str) -> str:
    return otherwise if name == f"{argument}0" else str(name)


def arm_texts(schema: Schema) -> dict[Hashable, str]:
    """The arms of a 0/1 treatment go by its name, and others by their labels."""
    labels, name = schema.treatment.labels, _name(schema.treatment.name, "T", "treated")
    if _is_flag(labels):
        return {label: name if label else f"not {name}" for label in labels}
    return {label: str(label) for label in labels} | level_texts(labels)


def outcome_text(schema: Schema) -> str:
    classes, name = schema.outcome.classes, _name(schema.outcome.name, "Y", "the outcome")
    if not classes:
        return name
    if _is_flag(classes):
        return f"the chance of {name if classes[1] else f'not {name}'}"
    return f"the chance of {classes[1]}"


def comparison_text(schema: Schema, arm: Hashable) -> str:
    """What fixes the sign of an effect, to follow "the effect of"."""
    texts, labels = arm_texts(schema), schema.treatment.labels
    if _is_flag(labels) and arm:
        text = _name(schema.treatment.name, "T", "treatment")
    else:
        is_number = not _is_flag(labels) and isinstance(arm, int | float)
        name = f"{_name(schema.treatment.name, 'T', 'arm')} " * is_number
        text = f"{name}{texts[arm]} vs {texts[labels[0]]}"
    return text + f" on {outcome_text(schema)}" * bool(schema.outcome.classes)


def _in_words(index: pd.Index, texts: Texts) -> pd.Index:
    levels = [index.get_level_values(j) for j in range(index.nlevels)]
    if not any(texts.get(own.name) for own in levels):
        return index
    shown = [[texts.get(own.name, {}).get(value, value) for value in own] for own in levels]
    if len(shown) > 1:
        return pd.MultiIndex.from_arrays(shown, names=index.names)
    return pd.Index(shown[0], name=index.name, tupleize_cols=False)


def _shown(method: str) -> Callable[..., Any]:
    def show(self: Results, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.labelled(), method)(*args, **kwargs)

    show.__doc__ = f"As ``DataFrame.{method}``, with the labels in words."
    return show


class Results(pd.DataFrame):
    """A DataFrame whose index keeps exact values for ``loc``, and is printed in words.

    It prints whole, whatever pandas's options. A table that is made from it keeps the words but has
    pandas's own numbers, since a p-value that was rounded to 0 need not be under 0.001.
    """

    _metadata = ["_texts"]  # noqa: RUF012
    _texts: Texts | None = None
    _is_ours = False

    @classmethod
    def of(cls, table: pd.DataFrame, texts: Texts) -> Results:
        """For each level of the index, by name, ``texts`` maps values to words."""
        results = cls(table)
        results._texts, results._is_ours = texts, True
        return results

    @property
    def _constructor(self) -> type[Results]:
        return Results

    def labelled(self) -> pd.DataFrame:
        """Return a plain DataFrame whose index holds the words."""
        plain, texts = pd.DataFrame(self), self._texts or {}
        plain = plain.set_axis(_in_words(self.index, texts))
        return plain.set_axis(_in_words(self.columns, texts), axis=1)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle a plain DataFrame, which opens without this package."""
        return pd.DataFrame, (pd.DataFrame(self),)

    def _printed(self) -> pd.DataFrame:
        table = self.labelled().rename(lambda own: f"{own:.7g}" if isinstance(own, float) else own)
        return cells(table, _DECIMALS) if self._is_ours else table

    def __repr__(self) -> str:
        return self._printed().to_string(line_width=_WIDTH)

    def _repr_html_(self) -> str:
        return self._printed().to_html(classes=["tex2jax_ignore", "mathjax_ignore"], border=0)

    to_string = _shown("to_string")
    to_html = _shown("to_html")
    to_latex = _shown("to_latex")
    to_markdown = _shown("to_markdown")
