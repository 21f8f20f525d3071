"""Warn when the sign of the effect rests on how the labels happen to sort.

No list of words could catch every wrong order. So the words here only vouch for an order that is
plainly right, and any other that fell to sorting gets a warning.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

from .._warnings import warn

_NEGATIONS = {"no", "non", "not", "never", "without"}
_NEGATING_PREFIXES = ("un", "non", "not", "no", "in", "dis")
# A label that is one of these is the control, whatever the others are called.
_CONTROLS = {"control", "placebo", "untreated", "unexposed", "none", "no", "baseline", "sham"}
_SIGNS_OF_CONTROL = _CONTROLS | {"controls", "ctrl", "holdout", "comparison", "usual", "waitlist"}
_LOW_AND_HIGH = [
    ("false", "true"),
    ("f", "t"),
    ("n", "y"),
    ("no", "yes"),
    ("off", "on"),
    ("negative", "positive"),
    ("neg", "pos"),
    ("absent", "present"),
    ("failure", "success"),
    ("fail", "pass"),
    ("failed", "passed"),
    ("low", "high"),
]


def _words(label: Hashable) -> list[str]:
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return re.findall(r"(?:(?<!\w)-)?\d+(?:\.\d+)?|[^\W\d_]+|[+<>-](?!\w)|[<>]", text)


def _is_text(labels: Sequence[Hashable]) -> bool:
    return any(isinstance(label, str | bytes) for label in labels)


def _is_below(first: Hashable, second: Hashable) -> bool:
    """Whether the first says no to what the second says: "not cured", "unpaid", "false"."""
    a, b = _words(first), _words(second)
    if ("".join(a), "".join(b)) in _LOW_AND_HIGH:
        return True
    if any("".join(a) == prefix + "".join(b) for prefix in _NEGATING_PREFIXES):
        return True
    return bool(_NEGATIONS.intersection(a)) and not _NEGATIONS.intersection(b)


def _control_strength(label: Hashable) -> int:
    words = _words(label)
    if "".join(words) in _CONTROLS:
        return 2
    return int(not (_SIGNS_OF_CONTROL | _NEGATIONS).isdisjoint(words))


def _comes_before(first: Hashable, second: Hashable) -> bool:
    """Whether the words say that the first is the control of the second."""
    strengths = _control_strength(first), _control_strength(second)
    return strengths[0] > strengths[1] or (
        strengths[0] == strengths[1] and _is_below(first, second)
    )


def _counts_up(labels: Sequence[Any], letters: bool) -> bool:
    """Whether they differ only in a number, least in the first, or in a letter, A in the first."""
    if not _is_text(labels):
        with suppress(TypeError):
            return bool(labels[0] == min(labels))
        return False
    words = [_words(label) for label in labels]
    if len(set(map(len, words))) > 1:
        return False
    varying = [own for own in zip(*words, strict=True) if len(set(own)) > 1]
    if len(varying) != 1:
        return False
    with suppress(ValueError):
        return float(varying[0][0]) == min(map(float, varying[0]))
    return letters and varying[0][0] == "a" and all(len(own) == 1 for own in varying[0])


def warn_if_unlikely_baseline(labels: list[Hashable], cure: str, ordered: bool) -> None:
    """``labels[0]`` is the baseline by default; ``ordered`` if an ordered category put it first."""
    first, *others = labels
    reason = "comes first in the category's order" if ordered else "sorts first"
    found = f"The baseline arm is {first!r}, because it {reason}"
    likely = [label for label in others if _comes_before(label, first)]
    if not _is_text(labels):
        likely = [label for label in others if label == 0]
    if likely:
        warn(f"{found}, though {likely[0]!r} looks like the control. {cure}")
    elif not (
        ordered
        or _counts_up(labels, letters=True)
        or _control_strength(first) == 2
        or all(_comes_before(first, label) for label in others)
    ):
        warn(f"{found} of {labels}. If another is the control, effects have the wrong sign. {cure}")


def warn_if_unlikely_positive(classes: list[Hashable], ordered: bool) -> None:
    """``classes[1]`` is the positive class by default."""
    other, positive = classes
    if _is_below(other, positive) or _counts_up(classes, letters=False):
        return
    if ordered and not _is_below(positive, other):
        return
    reason = "comes last in the category's order" if ordered else "sorts last"
    warn(
        f"Effects are differences in the probability of {positive!r}, because it {reason}. For "
        f"{other!r} they have the opposite sign. Name the one that you mean in positive_class=."
    )
