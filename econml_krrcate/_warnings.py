"""The package's warnings."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_QUIET = ContextVar("quiet", default=False)
_RECORDS: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("records", default=())


class DataWarning(UserWarning):
    """Something in the data looks like a mistake, though the fit is still sound."""


class OverlapWarning(UserWarning):
    """The average that was asked for rests on extrapolation."""


def _on_dask_worker() -> bool:
    try:
        return bool(sys.modules["distributed"].get_worker())
    except (KeyError, ValueError):
        return False


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back our own warnings in this thread, for a refit that the user never sees."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


@contextmanager
def recording(messages: list[str], holds_back: bool = False) -> Iterator[None]:
    """Add our warnings in this thread to a list. The innermost call says if they are given too."""
    token = _RECORDS.set((*_RECORDS.get(), (messages, holds_back)))
    try:
        yield
    finally:
        _RECORDS.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, however deep the call."""
    held_back = _QUIET.get()
    for messages, holds_back in () if held_back else _RECORDS.get():
        messages.append(message)
        held_back = holds_back
    if held_back:
        return
    if _on_dask_worker():
        sys.modules["distributed"].warn(message, category)  # which passes it on to the client
        return
    libraries = ("econml_krrcate", "dowhy_integration", "econml", "dowhy", "contextlib")
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in libraries:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_overlap(messages: list[str]) -> None:
    for message in messages:
        warn(message, OverlapWarning)
