"""The package's warnings."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_QUIET = ContextVar("quiet", default=False)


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


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, however deep the call."""
    if _QUIET.get():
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
