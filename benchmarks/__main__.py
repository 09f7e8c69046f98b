"""Print the figures of docs/performance.md."""

import argparse
import importlib

from benchmarks.harness import fresh, machine

SECTIONS = [
    "kernels",
    "startup",
    "schemes",
    "searches",
    "scaling",
    "lanes",
    "landscapes",
    "proofs",
    "pdes",
    "atoms",
    "reactions",
    "routes",
    "diagrams",
    "verdicts",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"{', '.join(SECTIONS)} or all; default kernels"
    )
    parser.add_argument("--saddlescape", metavar="PATH", help="a SaddleScape checkout to compare")
    parser.add_argument("--baker", metavar="PATH", help="a folder of guesses; see reactions.py")
    parser.add_argument("--reactions", metavar="PATH", help="the same for whole reactions")
    parser.add_argument("--baseline", metavar="PATH", help="another checkout, for startup and pdes")
    parser.add_argument("--lj8", action="store_true", help="also give LJ8 ten minutes")
    options = parser.parse_args()
    chosen = SECTIONS if options.sections == ["all"] else options.sections or SECTIONS[:1]
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    print(fresh(machine))
    for name in chosen:
        print(name, flush=True)
        importlib.import_module(f"benchmarks.{name}").main(options)


if __name__ == "__main__":
    main()
