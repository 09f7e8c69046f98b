"""Warnings that point at the caller's own line."""

import contextlib
import contextvars
import inspect
import os
import warnings
from collections.abc import Iterator

_INSIDE = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__
_muted = contextvars.ContextVar("muted", default=False)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """For work on a stand-in for the user's system, whose warnings would mislead."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if _muted.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
