"""A diagram in the formats that other programs read."""

import csv
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxhisd.continuation.records import Rows, Sheet
from jaxhisd.landscape.storage.export import chosen_writer, columns, plain, states_as_json
from jaxhisd.landscape.storage.store_file import File, locate, replacing

_SCALARS = "parameter", "energy", "index", "nullity"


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
    head = {key: getattr(about, key) for key in ("parameter", "over", "explored", "stopped")}
    return {"name": sheet.header.name, **head, "branches": branches, "events": events}


def _write_json(sheet: Sheet, path: Path) -> None:
    path.write_text(json.dumps(as_json(sheet), allow_nan=False) + "\n", encoding="ascii")


def _write_csv(sheet: Sheet, path: Path) -> None:
    """A row for each sample, and then one for each event."""
    with open(path, "w", encoding="utf-8", newline="") as stream:
        table = csv.writer(stream)
        table.writerow(["branch", "event", *_SCALARS, *columns(sheet.header.layout)])
        for i, rows in enumerate(sheet.branches):
            table.writerows([i, "", *row.values(), *x.tolist()] for row, x in _samples(rows))
        for mark in sheet.events:
            scalars = mark.parameter, plain(mark.energy), "", mark.multiplicity
            table.writerow([mark.branch, mark.kind, *scalars, *mark.x.tolist()])


_WRITERS: dict[str, Callable[[Sheet, Path], None]] = {"json": _write_json, "csv": _write_csv}
FORMATS = tuple(_WRITERS)
