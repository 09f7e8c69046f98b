"""Warnings that point at the caller's own line."""

import contextlib
import inspect
import os
import warnings

_INSIDE = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
