"""The command line: arguments, input files and printed output."""

import sys
from collections.abc import Sequence

from jaxhisd.cli.streams import guarded_streams
from jaxhisd.parallel.interrupts import deferred_interrupt

__all__ = ["main"]
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its exit code.

    This turns on JAX's float64 for the whole process.
    """
    with guarded_streams() as stdout:
        try:
            # Compiled modules turn an interrupt during their import into other errors, or a crash.
            with deferred_interrupt():
                from jaxhisd.cli.entry import run
            return run(sys.argv[1:] if argv is None else argv, stdout)
        except KeyboardInterrupt:
            print("jaxhisd: Interrupted.", file=sys.stderr)
            return _INTERRUPTED
