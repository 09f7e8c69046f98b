"""One run of the command: its output, its errors and its exit code."""

import contextlib
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from jaxhisd.cli.advice import in_flags
from jaxhisd.cli.arguments import parse_arguments
from jaxhisd.cli.cache import cached_compilation
from jaxhisd.cli.commands import Exit
from jaxhisd.cli.printing import say
from jaxhisd.cli.script import blame
from jaxhisd.cli.streams import Stream


def run(argv: Sequence[str], stdout: Stream) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            code = _run(argv)
        except Exception as error:
            code = _explain(error)
    stdout.flush()
    if isinstance(stdout.error, BrokenPipeError):
        return int(code or Exit.CLOSED_PIPE)
    if stdout.error:
        say(
            f"error: Cannot print the result to stdout: {stdout.error.strerror}. Send it elsewhere."
        )
        return int(max(code, Exit.MISTAKE))
    return int(code)


def _run(argv: Sequence[str]) -> Exit:
    try:
        options = parse_arguments(argv)
    except SystemExit:  # after --help or --version
        return Exit.OK
    jax.config.update("jax_enable_x64", True)
    compiles = hasattr(options, "system")
    with cached_compilation(not options.no_cache) if compiles else contextlib.nullcontext():
        # What the user's own code prints must not end up in the JSON.
        with contextlib.redirect_stdout(sys.stderr):
            result = options.run(options)
        if result.text:
            print(result.text, flush=True)
        if result.write:
            with contextlib.redirect_stdout(sys.stderr):
                result.write()
    return result.code


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    say(f"warning: {in_flags(str(message))}")


def _worded(error: Exception) -> str:
    """The command's own messages quote the user's text, and name flags already."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    own = frame.f_globals.get("__package__") == __package__
    return str(error) if own or isinstance(error, OSError) else in_flags(str(error))


def _explain(error: Exception) -> Exit:
    if place := blame(error):
        say(f"error: {place}")
    elif isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        say("error: Out of memory; use a smaller system or fewer starts.")
    elif isinstance(error, ValueError | TypeError | OSError):
        say(f"error: {_worded(error)}")
    else:
        traceback.print_exception(error)
        say("This is a bug in jaxhisd; please report it with the lines above.")
        return Exit.BUG
    return Exit.MISTAKE
