"""A million searches on singular systems, with every claim checked by mpmath."""

import collections
import itertools
import time
from argparse import Namespace

import jaxhisd as hs
from benchmarks.harness import fresh, say
from tests import singular

SEARCHES = 10**6
STARTS = 128  # for each index of each system
FIELD_EVERY = 5  # odd, so that fields too come in plain and in random units
LANDSCAPE_EVERY = 13


def census() -> None:
    statuses, faults, lands, points = collections.Counter(), 0, 0, 0
    start = time.perf_counter()
    for seed in itertools.count():
        field = seed % FIELD_EVERY == 0
        ends, found = singular.check_searches(seed, STARTS, field)
        statuses.update(map(hs.Status, ends))
        if seed % LANDSCAPE_EVERY == 0:
            land, more = singular.check_landscape(seed, field)
            lands, points, found = lands + 1, points + len(land.points), found + more
        faults += len(found)
        for fault in found:
            say(f"seed {seed}: {fault}")
        if statuses.total() >= SEARCHES:
            break
    say(
        f"{statuses.total()} searches on {seed + 1} systems, and {points} points of {lands} "
        f"landscapes: {faults} false verdicts, in {time.perf_counter() - start:.0f} s"
    )
    say(", ".join(f"{status.name} {count}" for status, count in statuses.most_common()))


def main(options: Namespace) -> None:
    fresh(census)
