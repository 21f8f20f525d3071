"""What a piece of text looks like: a number, a date, or another level misspelt."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import combinations
from os.path import commonprefix

_NUMBER = re.compile(
    r"\s*[-+(]?\s*[$€£¥]?\s*-?[.,]?\d[\d.,' \u00a0\u202f]*(e[-+]?\d+)?\s*[%€$£)]?\s*", re.IGNORECASE
)
_DATE = re.compile(r"\s*(\d{1,4}([-/])\d{1,2}\2\d{1,4}|\d\d?\.\d\d?\.(\d\d|\d{4}))\b.*")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_IN_WORDS = re.compile(
    rf"\s*(\d\d?[-. ]*{_MONTH}[-, ]*|{_MONTH} \d\d?,? )\d{{2,4}}\b.*", re.IGNORECASE
)
_LEAST_LETTERS = 5  # shorter words are one slip from another word too often: Iran, Iraq
_LEVELS_COMPARED = 100  # with each other, to see if they are codes
MERGE_SPELLINGS = r".astype('string').str.lower().str.replace(r'\s', '', regex=True)"


def is_number(text: Hashable) -> bool:
    return bool(_NUMBER.fullmatch(str(text).replace("\u2212", "-"))) and not is_date(text)


def is_date(text: Hashable, in_words: bool = False) -> bool:
    return bool(_DATE.fullmatch(str(text)) or (in_words and _DATE_IN_WORDS.fullmatch(str(text))))


def near_duplicates(levels: Sequence[Hashable]) -> list[Hashable]:
    """Return some levels that differ only by case or spaces."""
    spellings = defaultdict(list)
    for level in levels:
        spellings["".join(str(level).casefold().split())].append(level)
    return next((same for same in spellings.values() if len(same) > 1), [])


def _plain(level: Hashable) -> Hashable:
    """A level without its case, accents and separators; or the number that it spells."""
    text = unicodedata.normalize("NFKD", str(level)).casefold()
    if re.fullmatch(r"\s*[-+]?\d+(\.0*)?\s*", text):
        return int(text.partition(".")[0])
    # A sign or point next to a digit, or a minus at the end as in "A-", means something.
    return re.sub(r"[\s_'\u2019\ufeff\u200b\u0300-\u036f]|-(?=[^\W\d])|\.(?!\d)", "", text)


def _one_slip_apart(a: str, b: str) -> bool:
    """Whether one letter was added, dropped or changed, or two were swapped."""
    if abs(len(a) - len(b)) > 1 or (a[:2] != b[:2] and a[-2:] != b[-2:]):
        return False
    start = len(commonprefix([a, b]))  # noqa: RUF071 - of letters, not paths
    end = len(commonprefix([a[start:][::-1], b[start:][::-1]]))  # noqa: RUF071 - of letters, not paths
    left, right = a[start : len(a) - end], b[start : len(b) - end]
    is_slip = max(len(left), len(right)) == 1 or (len(left) == 2 and left == right[::-1])
    if not is_slip or not (left + right).isalpha():
        return False
    words = re.finditer(r"[^\W\d_]+", max(a, b, key=len))
    return any(w.start() <= start < w.end() and len(w[0]) >= _LEAST_LETTERS for w in words)


def near_miss(
    new: Sequence[Hashable], levels: Sequence[Hashable], declared: Sequence[Hashable]
) -> tuple[Hashable, Hashable] | None:
    """A new level that looks like one of ``levels`` misspelt, and that one.

    A single slip proves nothing in a ``declared`` level, or where the levels themselves differ
    by as little, as codes do.
    """
    by_spelling = {_plain(level): level for level in levels}
    for level in new:
        if (plain := _plain(level)) in by_spelling:
            return level, by_spelling[plain]
    words = {level.casefold(): level for level in levels if isinstance(level, str)}
    suspects = [level for level in new if isinstance(level, str) and level not in declared]
    some = list(words)[:_LEVELS_COMPARED]
    if not suspects or any(_one_slip_apart(*pair) for pair in combinations(some, 2)):
        return None
    pairs = ((level, word) for level in suspects[:_LEVELS_COMPARED] for word in words)
    return next(((a, words[b]) for a, b in pairs if _one_slip_apart(a.casefold(), b)), None)
