"""One run of the command: its streams, its errors and its exit code."""

import contextlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from jaxhisd.cli.arguments import parse_arguments
from jaxhisd.cli.cache import cached_compilation
from jaxhisd.cli.commands import Exit
from jaxhisd.cli.printing import say
from jaxhisd.cli.script import blame


def run(argv: Sequence[str]) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return int(_run(argv))
        except Exception as error:
            return int(_explain(error))


def _run(argv: Sequence[str]) -> Exit:
    try:
        options = parse_arguments(argv)
    except SystemExit:  # after --help or --version
        return Exit.OK if _deliver("") else Exit.CLOSED_PIPE
    jax.config.update("jax_enable_x64", True)
    compiles = hasattr(options, "system")
    with cached_compilation(not options.no_cache) if compiles else contextlib.nullcontext():
        # What the user's own code prints must not end up in the JSON.
        with contextlib.redirect_stdout(sys.stderr):
            result = options.run(options)
        delivered = _deliver(result.text and result.text + "\n")
        if result.write:
            with contextlib.redirect_stdout(sys.stderr):
                result.write()
    return result.code if delivered or result.code else Exit.CLOSED_PIPE


def _deliver(text: str) -> bool:
    """Write to stdout, and tell whether anyone was still reading."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except OSError as error:
        # Python flushes once more as it exits, and would complain then.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise
        return False
    return True


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    say(f"warning: {message}")


def _explain(error: Exception) -> Exit:
    if place := blame(error):
        say(f"error: {place}")
    elif isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        say("error: Out of memory; use a smaller system or fewer starts.")
    elif isinstance(error, ValueError | TypeError | OSError):
        say(f"error: {error}")
    else:
        traceback.print_exception(error)
        say("This is a bug in jaxhisd; please report it with the lines above.")
        return Exit.BUG
    return Exit.MISTAKE
