"""The package's warnings."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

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
def setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def quietly() -> AbstractContextManager[None]:
    """Hold back our own warnings in this thread, for a refit that the user never sees."""
    return setting(_QUIET, True)


def recording(messages: list[str], holds_back: bool = False) -> AbstractContextManager[None]:
    """Add our warnings in this thread to a list. The innermost call says if they are given too."""
    return setting(_RECORDS, (*_RECORDS.get(), (messages, holds_back)))


def warn(*messages: str, category: type[Warning] = DataWarning) -> None:
    """Give each at the user's own line, however deep the call."""
    held_back = _QUIET.get()
    for record, holds_back in () if held_back else _RECORDS.get():
        record += messages
        held_back = holds_back
    libraries = ("econml_krrcate", "dowhy_integration", "econml", "dowhy", "contextlib")
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in libraries:
        frame, level = frame.f_back, level + 1
    for message in () if held_back else messages:
        if _on_dask_worker():
            sys.modules["distributed"].warn(message, category)  # which passes it on to the client
        else:
            warnings.warn(message, category, stacklevel=level)


warn_of_overlap = partial(warn, category=OverlapWarning)
