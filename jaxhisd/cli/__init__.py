"""The command line: arguments, input files and printed output."""

from jaxhisd.cli.entry import main

__all__ = ["main"]
