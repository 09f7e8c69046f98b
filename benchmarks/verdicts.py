"""A million searches on singular systems, with every claim checked by mpmath."""

import collections
import math
import time
from argparse import Namespace

import jaxhisd as hs
from benchmarks.harness import on_every_core, say
from tests import singular

STARTS = 128  # for each index of each system; one more is searched eagerly
SYSTEMS = math.ceil(10**6 / (STARTS * singular.SIZE))
FIELD_EVERY = 5  # odd, so that fields too come in plain and in random units
LANDSCAPE_EVERY = 13


def check(seed: int) -> tuple[list[int], int, list[str]]:
    """The searches' statuses, the number of landscape points, and the faults of both."""
    field = seed % FIELD_EVERY == 0
    statuses, faults = singular.check_searches(seed, STARTS, field)
    eager, more = singular.check_searches(seed, 1, field)
    statuses, faults = statuses + eager, faults + more
    if seed % LANDSCAPE_EVERY:
        return statuses, 0, faults
    try:
        land, more = singular.check_landscape(seed, field)
    except ValueError as error:
        if "no usable start" not in str(error):
            raise
        return statuses, 0, faults
    return statuses, len(land.points), faults + more


def main(options: Namespace) -> None:
    statuses, points, false, start = collections.Counter(), 0, 0, time.perf_counter()
    for seed, (ends, count, faults) in enumerate(on_every_core(check, range(SYSTEMS))):
        statuses.update(map(hs.Status, ends))
        points, false = points + count, false + len(faults)
        for fault in faults:
            say(f"seed {seed}: {fault}")
    say(
        f"{statuses.total()} searches on {SYSTEMS} systems, and {points} landscape points: "
        f"{false} false verdicts, in {time.perf_counter() - start:.0f} s"
    )
    say(", ".join(f"{status.name} {count}" for status, count in statuses.most_common()))
