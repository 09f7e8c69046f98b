"""A diagram in the formats that other programs read."""

import csv
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxhisd.continuation.caveats import caveats
from jaxhisd.continuation.cycles.orbit import Orbit
from jaxhisd.continuation.records import STEADY_KINDS, Rows, Sheet
from jaxhisd.landscape.storage.export import chosen_writer, columns, plain, states_as_json
from jaxhisd.landscape.storage.store_file import File, locate, replacing
from jaxhisd.problem.layout import Layout

_SCALARS = "parameter", "energy", "index", "nullity"
_ABOUT = "parameter", "over", "explored", "stopped", "proved", "undecided"
_OF_CYCLES = "cycle", "period", "phase"


def export(sheet: Sheet, file: File, format: str | None) -> None:
    writer = chosen_writer(_WRITERS, file, format)
    with replacing(locate(file)) as draft:
        writer(sheet, draft)


def _samples(rows: Rows) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    for i, x in enumerate(rows.x):
        yield {key: plain(getattr(rows, key)[i]) for key in _SCALARS}, x


def as_json(sheet: Sheet) -> dict[str, Any]:
    layout, about = sheet.header.layout, sheet.about
    branches = [
        {
            "id": i,
            "ends": rows.ends,
            "samples": [row | states_as_json(layout, x) for row, x in _samples(rows)],
        }
        for i, rows in enumerate(sheet.branches)
    ]
    events = [
        mark._asdict() | {"energy": plain(mark.energy)} | states_as_json(layout, mark.x)
        for mark in sheet.events
    ]
    cycles = [
        {"id": i, "ends": ends, "samples": [_orbit_as_json(layout, one) for one in orbits]}
        for i, (orbits, ends) in enumerate(sheet.cycles)
    ]
    head = {"name": sheet.header.name} | {key: getattr(about, key) for key in _ABOUT}
    head["message"] = " ".join(caveats(sheet))
    return head | {"branches": branches, "events": events, "cycles": cycles}


def _orbit_as_json(layout: Layout, orbit: Orbit) -> dict[str, Any]:
    phases, xs = orbit.sampled()
    row = {key: plain(getattr(orbit, key)) for key in ("parameter", "period", "index", "nullity")}
    row["multipliers"] = list(map(plain, orbit.multipliers.real))
    row["multipliers_imag"] = list(map(plain, orbit.multipliers.imag))
    states = [states_as_json(layout, x) for x in xs]
    return row | {"phase": phases.tolist()} | {key: [s[key] for s in states] for key in states[0]}


def _write_json(sheet: Sheet, path: Path) -> None:
    path.write_text(json.dumps(as_json(sheet), allow_nan=False) + "\n", encoding="ascii")


def _rows(sheet: Sheet) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """One for each sample, for each phase of each orbit, and then for each event."""
    for i, rows in enumerate(sheet.branches):
        yield from ((row | {"branch": i}, x) for row, x in _samples(rows))
    for i, branch in enumerate(sheet.cycles):
        for orbit in branch.orbits:
            row = orbit._asdict() | {"cycle": i}
            yield from ((row | {"phase": t}, x) for t, x in zip(*orbit.sampled(), strict=True))
    for mark in sheet.events:
        row = {"event": mark.kind, "parameter": mark.parameter, "energy": plain(mark.energy)}
        if mark.kind in STEADY_KINDS:
            row["branch"] = mark.branch
        else:
            row |= {"cycle": mark.branch, "period": 2 * np.pi / mark.frequency}
        yield row | {"nullity": mark.multiplicity}, mark.x


def _write_csv(sheet: Sheet, path: Path) -> None:
    names = ["branch", "event", *_SCALARS, *(_OF_CYCLES if sheet.cycles else ())]
    with open(path, "w", encoding="utf-8", newline="") as stream:
        table = csv.writer(stream)
        table.writerow([*names, *columns(sheet.header.layout)])
        table.writerows([*map(row.get, names), *x.tolist()] for row, x in _rows(sheet))


_WRITERS: dict[str, Callable[[Sheet, Path], None]] = {"json": _write_json, "csv": _write_csv}
FORMATS = tuple(_WRITERS)
