"""The subcommands and their flags."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jaxhisd import __version__
from jaxhisd.cli import commands
from jaxhisd.cli.formula import constant
from jaxhisd.cli.starts import numbers
from jaxhisd.cli.subject import SYMMETRIES
from jaxhisd.io.reading import MAX_NUMBERS
from jaxhisd.landscape.storage.export import FORMATS
from jaxhisd.paths.export import FORMATS as PATH_FORMATS
from jaxhisd.search.find import METHODS

_EXAMPLES = """examples:
  jaxhisd explore muller-brown
  jaxhisd explore "(x^2 - 1)^2 + y^2" --plot wells.png
  jaxhisd search my.py:energy --start -2,1 --index 1
  jaxhisd connect muller-brown --start -0.5,1.5 --end 0.6,0
  jaxhisd follow "x^4/4 - x^2/2 - p*x" --over -1,1"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See `{self.prog} --help`.")


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    return _parser().parse_args(_unambiguous(list(argv)))


def _unambiguous(argv: list[str]) -> list[str]:
    """Bind values to flags and put the rest after "--": argparse takes -2,1 and -x^2 for flags."""
    if not argv or argv[0].startswith("-"):
        return argv or ["--help"]
    flags: list[str] = []
    rest: list[str] = []
    awaits_value = False
    for i, word in enumerate(argv[1:], 1):
        if word == "--":
            rest += argv[i + 1 :]
            break
        is_flag = word.startswith("--") or word == "-h"
        if is_flag:
            flags.append(word)
        elif awaits_value:
            flags[-1] += "=" + word
        else:
            rest.append(word)
        awaits_value = is_flag and "=" not in word and word not in _SWITCHES
    return [argv[0], *flags, *(["--", *rest] if rest else [])]


def _typed(
    read: Callable[[str], Any], wanted: str, valid: Callable[[Any], bool] = lambda value: True
) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if valid(value := read(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {wanted}, not {text[:60]!r}")

    return convert


def _integer(text: str) -> int:
    value = constant(text)
    if value % 1 or abs(value) > 2**53:
        raise ValueError(text)
    return int(value)


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    return name.strip(), constant(value)


def _interval(text: str) -> tuple[float, float]:
    low, high = (
        float(p) if re.fullmatch(" *[+-]?inf *", p) else constant(p) for p in text.split(",")
    )
    return low, high


_NUMBER = _typed(constant, "a number")
_NUMBERS = _typed(numbers, "numbers joined by commas")
_POSITIVE = _typed(constant, "a positive number", lambda value: value > 0)
_STEPS = _typed(numbers, "positive numbers joined by commas", lambda values: min(values) > 0)
_WHOLE = _typed(_integer, "a whole number, 0 or more", lambda value: value >= 0)
_COUNT = _typed(_integer, "a whole number, 1 or more", lambda value: value >= 1)
_PARAM = _typed(_assignment, "NAME=NUMBER", lambda pair: pair[0].isidentifier())
_BOUNDS = _typed(_interval, "LOW,HIGH with LOW <= HIGH", lambda pair: pair[0] <= pair[1])
_RANGE = _typed(_interval, "two different numbers, LOW,HIGH", lambda pair: pair[0] != pair[1])
_NAME = _typed(str, "a parameter's name", str.isidentifier)
_NAMED_RANGE = _typed(
    lambda text: (text.partition("=")[0].strip(), _interval(text.partition("=")[2])),
    "NAME=LOW,HIGH with two different numbers",
    lambda pair: pair[0].isidentifier() and pair[1][0] != pair[1][1],
)
_VALUES = _typed(lambda text: [] if text == "none" else numbers(text), "numbers, or none")
_ROWS = _typed(
    lambda text: [numbers(row) for row in text.split(";")],
    "numbers joined by commas, or the rows of a square matrix joined by semicolons",
    lambda rows: len(rows) == 1 or all(len(row) == len(rows) for row in rows),
)
_SHAPE = _typed(
    lambda text: tuple(map(int, re.split("[,x]", text))),
    f"lengths such as 7,3, with at most {MAX_NUMBERS:,} entries",
    lambda shape: min(shape) > 0 and math.prod(shape) <= MAX_NUMBERS,
)

# Each flag's placeholder (None for a switch), help and further options, whichever command has it.
_REPEATED: dict[str, Any] = {"action": "append", "default": []}
_FLAGS: dict[str, tuple[str | None, str, dict[str, Any]]] = {
    "start": ("X", "numbers such as -2,1, or a CSV, text, NPY or XYZ file; repeatable", _REPEATED),
    "end": ("X", "the state to reach, given like --start", {}),
    "shape": ("N,D", "the shape of one start", {"type": _SHAPE}),
    "param": ("NAME=VALUE", "a parameter; repeatable", {"type": _PARAM, **_REPEATED}),
    "space": ("SPACE", "flat, spheres, torus:PERIOD or level:FORMULA", {}),
    "symmetry": ("NAME", "%(choices)s; repeatable", {"choices": list(SYMMETRIES), **_REPEATED}),
    "seed": ("N", "for random directions and default starts (0)", {"type": _WHOLE, "default": 0}),
    "workers": ("N", "processes for the calls of a black box or of atoms", {"type": _COUNT}),
    "no-cache": (None, "neither read nor write compiled code on disk", {}),
    "quiet": (None, "show no progress", {}),
    "bounds": (
        "LOW,HIGH",
        "accept only points inside; once for all coordinates, or once for each",
        {"type": _BOUNDS, **_REPEATED},
    ),
    "max-index": ("K", "keep no point of a higher index", {"type": _WHOLE}),
    "max-energy": ("E", "keep no point of a higher energy", {"type": _NUMBER}),
    "max-points": ("N", "stop at this many points", {"type": _COUNT}),
    "max-seconds": ("S", "stop after about this long", {"type": _POSITIVE}),
    "no-coarse": (None, "never search on a coarser grid", {}),
    "prove": (None, "prove that --bounds hold no other point", {}),
    "no-upward": (None, "only descend from the first point", {}),
    "store": ("FILE", "save as the run goes; continue from the file if it exists", {}),
    "over": ("LOW,HIGH", "the parameter's range", {"type": _RANGE, "required": True}),
    "vary": ("NAME", "the parameter that changes (p)", {"type": _NAME, "default": "p"}),
    "second": (
        "NAME=LOW,HIGH",
        "the second parameter and its range; --param gives its first value",
        {"type": _NAMED_RANGE, "required": True},
    ),
    "explore-at": ("P,P", "the values at which to seek other branches, or none", {"type": _VALUES}),
    "cycles": (None, "follow the periodic orbits from each Hopf point", {}),
    "field": (None, "read a single formula as x', not as an energy", {}),
    "save": ("FILE", "write the diagram as .npz, for show, export and hs.load", {}),
    "labelled": (None, "end at --end itself, with the particles in their order", {}),
    "diffusion": (
        "D",
        "the noise's matrix: one number, its diagonal as in 1,4, or its rows as in '2,1;1,2'",
        {"type": _ROWS},
    ),
    "export": (
        "FILE",
        f"write a path as .{', .'.join(PATH_FORMATS)}, or a diagram or curves as .csv or .json",
        {},
    ),
    "index": ("K", "the number of unstable directions (1)", {"type": _WHOLE, "default": 1}),
    "direction": ("V", "a first direction to climb; K times", {"type": _NUMBERS, **_REPEATED}),
    "method": ("NAME", "%(choices)s (the first)", {"choices": list(METHODS)}),
    "tol": (
        "TOL",
        "the force at which a search stops; an action's relative error",
        {"type": _POSITIVE},
    ),
    "max-steps": ("N", "the most steps for one search", {"type": _WHOLE}),
    "scheme": ("NAME", "%(choices)s (euler)", {"choices": commands.SCHEMES, "default": "euler"}),
    "dts": (
        "DT,DT",
        "the time steps (%(default)s)",
        {"type": _STEPS, "default": "2^-5,2^-6,2^-7,2^-8"},
    ),
    "reference-dt": ("DT", "the reference's step (2^-13)", {"type": _POSITIVE, "default": 2**-13}),
    "t-end": ("T", "the final time (1)", {"type": _POSITIVE, "default": 1.0}),
    "plot": ("FILE", "write a picture: .png, .svg or .pdf", {}),
    "report": ("FILE", "write an HTML report", {}),
    "all": (None, "print every row and coordinate", {}),
    "json": (None, "print JSON instead of a table", {}),
}
_SWITCHES = {
    "-h",
    "--help",
    "--version",
    *(f"--{f}" for f, about in _FLAGS.items() if not about[0]),
}
_SYSTEM = "start shape param field space symmetry seed workers no-cache quiet"


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxhisd",
        description="Saddle points of any index, and whole solution landscapes.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxhisd {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: Callable, flags: str, **positionals: str) -> None:
        sub = subparsers.add_parser(
            run.__name__.replace("_", "-"), help=run.__doc__, description=run.__doc__
        )
        sub.set_defaults(run=run)
        for name, about in positionals.items():
            many: dict[str, Any] = {"nargs": "+"} if name == "system" else {}
            sub.add_argument(name, metavar=name.upper(), help=about, **many)
        for flag in flags.split():
            metavar, about, options = _FLAGS[flag]
            kind: dict[str, Any] = {"metavar": metavar} if metavar else {"action": "store_true"}
            sub.add_argument(f"--{flag}", help=about, **kind, **options)

    system = "a model's name, FILE.py:NAME, a formula for an energy, or several for a field"
    store = "a file written by --store or --save"
    limits = "bounds max-index max-energy max-points max-seconds no-upward no-coarse prove"
    command(commands.explore, f"{_SYSTEM} {limits} store plot report all json", system=system)
    steps = "index direction method tol max-steps bounds"
    command(commands.search, f"{_SYSTEM} {steps} all json", system=system)
    route = "end labelled max-seconds store export plot all json"
    command(commands.connect, f"{_SYSTEM} {route}", system=system)
    noise = "end diffusion tol max-seconds export plot json"
    command(commands.least_action, f"{_SYSTEM} {noise}", system=system)
    sweep = "over vary explore-at bounds prove max-index max-seconds store export plot all json"
    command(commands.follow, f"{_SYSTEM} {sweep} cycles save", system=system)
    command(commands.follow_event, f"{_SYSTEM} {sweep} second", system=system)
    times = "index direction scheme dts reference-dt t-end"
    command(commands.convergence, f"{_SYSTEM} {times} plot json", system=system)
    command(commands.show, "plot report all json", store=store)
    command(commands.export, "", store=store, file=f"ending in .{', .'.join(FORMATS)}")
    command(commands.models, "json")
    return parser
