"""A path in the formats that other programs read: one row or frame for each state."""

import csv
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxhisd.landscape.storage.export import chosen_writer, columns, plain, states_as_json
from jaxhisd.landscape.storage.records import Contents
from jaxhisd.landscape.storage.store_file import File, locate, replacing
from jaxhisd.landscape.storage.xyz import write_xyz
from jaxhisd.problem.networks import unknowns_of


def export(route: Any, contents: Contents, file: File, format: str | None) -> None:
    writer = chosen_writer(_WRITERS, file, format)
    if not route.points:
        raise ValueError(f"There is no path to write. {route.message}")
    with replacing(locate(file)) as draft:
        writer(route, contents, draft)


def as_json(route: Any, contents: Contents) -> dict[str, Any]:
    layout, states = contents.header.layout, _states(route, contents)
    points = [
        {"id": p.id, "index": p.index, "energy": plain(p.energy), "row": row}
        for p, row in zip(route.points, route.rows, strict=True)
    ]
    path = [row | states_as_json(layout, x) for row, x in zip(_rows(route), states, strict=True)]
    return {
        "name": contents.header.name,
        "success": route.success,
        "message": route.message,
        "barrier": plain(route.barrier),
        "points": points,
        "gaps": [[first.id, second.id] for first, second in route.gaps],
        "path": path,
    }


def _states(route: Any, contents: Contents) -> np.ndarray:
    return contents.header.layout.flatten(unknowns_of(route.x))


def _rows(route: Any) -> list[dict[str, Any]]:
    """`index` is that of a stationary point, and None between them."""
    indices = {row: point.index for row, point in zip(route.rows, route.points, strict=True)}
    return [
        {"arclength": plain(way), "energy": plain(energy), "index": indices.get(row)}
        for row, (way, energy) in enumerate(zip(route.arclength, route.energy, strict=True))
    ]


def _write_json(route: Any, contents: Contents, path: Path) -> None:
    path.write_text(json.dumps(as_json(route, contents), allow_nan=False) + "\n", encoding="ascii")


def _write_csv(route: Any, contents: Contents, path: Path) -> None:
    rows = _rows(route)
    with open(path, "w", encoding="utf-8", newline="") as stream:
        table = csv.writer(stream)
        table.writerow([*rows[0], *columns(contents.header.layout)])
        for row, x in zip(rows, _states(route, contents), strict=True):
            table.writerow([*row.values(), *x.tolist()])


def _write_npz(route: Any, contents: Contents, path: Path) -> None:
    x = route.x if contents.header.layout.is_array else _states(route, contents)
    arrays = {key: getattr(route, key) for key in ("energy", "arclength", "rows", "barrier")}
    indices = [point.index for point in route.points]
    with open(path, "wb") as stream:
        np.savez_compressed(stream, x=x, index=indices, success=route.success, **arrays)


def _write_xyz(route: Any, contents: Contents, path: Path) -> None:
    write_xyz(contents, _states(route, contents), _rows(route), path)


_WRITERS: dict[str, Callable[[Any, Contents, Path], None]] = {
    "json": _write_json,
    "csv": _write_csv,
    "npz": _write_npz,
    "xyz": _write_xyz,
    "extxyz": _write_xyz,
}
FORMATS = tuple(_WRITERS)
