"""A diagram's file: NumPy arrays in a zip archive, and one JSON text. Nothing is pickled."""

import dataclasses
import json
from typing import Any

import numpy as np

from jaxhisd.continuation.cycles.mesh import STAGES
from jaxhisd.continuation.cycles.orbit import Cycles, Orbit
from jaxhisd.continuation.records import (
    CYCLE_ENDINGS,
    ENDINGS,
    STEADY_KINDS,
    About,
    Mark,
    Rows,
    Sheet,
)
from jaxhisd.landscape.storage.records import Header
from jaxhisd.landscape.storage.store_file import DIAGRAM_MARK, File, locate, replacing, saved_kind
from jaxhisd.landscape.storage.store_layout import Invalid, describe, rebuild, require

VERSION = 2
_HEADER = "name", "kind", "dtype", "space", "symmetry", "state"
_PROBES = "probes", "forces"
_COLUMNS = Rows._fields[:-1]
_ORBIT_COLUMNS = Orbit._fields[:-2]


def write(sheet: Sheet, file: File, checked: bool = False) -> None:
    """Only a healthy diagram is replaced, since a damaged one may be of a later format."""
    path, header, layout = locate(file), sheet.header, sheet.header.layout
    if not checked:
        require_readable_if_diagram(file)
    try:
        rebuild(describe(layout))
    except Invalid as error:
        raise ValueError(f"Cannot save this diagram in {path}: {error}; export it.") from None
    text = {
        "version": VERSION,
        "header": {key: getattr(header, key) for key in _HEADER},
        "layout": describe(layout),
        "complex": list(layout.complex_leaves),
        "about": sheet.about._asdict(),
        "ends": [rows.ends for rows in sheet.branches],
        "cycle_ends": [branch.ends for branch in sheet.cycles],
        "events": [mark._asdict() | {"x": None} for mark in sheet.events],
    }
    arrays: dict[str, Any] = {
        DIAGRAM_MARK: json.dumps(text),
        "event_x": [m.x for m in sheet.events],
    }
    arrays |= {key: getattr(header, key) for key in _PROBES}
    for i, branch in enumerate(sheet.cycles):
        arrays |= {f"cycle_{key}_{i}": value for key, value in _joined(branch.orbits).items()}
    for i, rows in enumerate(sheet.branches):
        arrays |= {f"{column}_{i}": getattr(rows, column) for column in _COLUMNS}
    with replacing(path, "diagram") as draft, open(draft, "wb") as stream:
        np.savez_compressed(stream, **arrays)


def _joined(orbits: list[Orbit]) -> dict[str, np.ndarray]:
    """Their meshes differ, so those follow each other."""
    return {key: np.array([getattr(orbit, key) for orbit in orbits]) for key in _ORBIT_COLUMNS} | {
        "intervals": np.array([len(orbit.values) for orbit in orbits]),
        "mesh": np.concatenate([orbit.mesh[1:] for orbit in orbits]),
        "values": np.concatenate([orbit.values for orbit in orbits]),
    }


def _orbits(arrays: Any, i: int, size: int) -> list[Orbit]:
    *columns, counts, mesh, values = (
        arrays[f"cycle_{key}_{i}"] for key in (*_ORBIT_COLUMNS, "intervals", "mesh", "values")
    )
    fits = [one.ndim for one in columns] == [1, 1, 1, 1, 2] and counts.min() > 0
    fits = fits and values.shape == (*mesh.shape, STAGES, size) == (counts.sum(), STAGES, size)
    require(fits, "a cycle has the wrong shape")
    require(
        all(a.dtype.kind in "fic" for a in (*columns, mesh, values)), "a cycle holds no numbers"
    )
    cuts = np.cumsum(counts)[:-1]
    meshes = [np.r_[0, part] for part in np.split(mesh, cuts)]
    require(all(np.all(np.diff(one) > 0) for one in meshes), "a mesh is out of order")
    scalars = [column.tolist() for column in columns[:-1]]
    rows = zip(*scalars, columns[-1], meshes, np.split(values, cuts), strict=True)
    return list(map(Orbit._make, rows))


def require_readable_if_diagram(file: File) -> None:
    try:
        if holds_diagram(file):
            read(file)
    except ValueError as error:
        raise ValueError(f"{error} It was left as it is; save to another file.") from None


def holds_diagram(file: File) -> bool:
    return saved_kind(locate(file)) == "diagram"


def read(file: File) -> Sheet:
    with open(locate(file), "rb") as stream:
        try:
            with np.load(stream, allow_pickle=False) as arrays:
                require(arrays.zip.testzip() is None, "a checksum is wrong")
                text = json.loads(str(arrays[DIAGRAM_MARK]))
                if text["version"] <= VERSION:
                    return _sheet(text, arrays)
        except Exception as error:  # zipfile and NumPy raise errors of every class on damage
            raise ValueError(
                f"{file} is a damaged diagram ({str(error)[:200]}); restore it from a copy."
            ) from None
    raise ValueError(f"{file} is a diagram of a later format; upgrade jaxhisd to read it.")


def _sheet(text: dict, arrays: Any) -> Sheet:
    flags = tuple(map(bool, text["complex"]))
    layout = dataclasses.replace(rebuild(text["layout"]), complex_leaves=flags)
    header = Header(layout=layout, **{key: text["header"][key] for key in _HEADER})
    if text["version"] > 1:
        header = dataclasses.replace(header, **{key: arrays[key] for key in _PROBES})
        require(header.probes.shape == header.forces.shape, "the probes have the wrong shape")
    about = About(**text["about"])
    branches = [
        Rows._make([*(arrays[f"{column}_{i}"] for column in _COLUMNS), tuple(ends)])
        for i, ends in enumerate(text["ends"])
    ]
    for rows in branches:
        count, shapes = len(rows.x), {getattr(rows, key).shape for key in _COLUMNS if key != "x"}
        fits = count and rows.x.shape == (count, layout.size) and shapes == {(count,)}
        require(fits, "a branch has the wrong shape")
        require(all(array.dtype.kind in "fi" for array in rows[:-1]), "a branch holds no numbers")
        require(set(rows.ends) <= ENDINGS, "a branch has an unknown ending")
    cycles = [
        Cycles(_orbits(arrays, i, layout.size), list(ends))
        for i, ends in enumerate(text.get("cycle_ends", []))
    ]
    require(all(set(one.ends) <= CYCLE_ENDINGS for one in cycles), "a cycle has an unknown ending")
    events = [Mark(**m | {"x": x}) for m, x in zip(text["events"], arrays["event_x"], strict=True)]
    for mark in events:
        require(mark.x.shape == (layout.size,), "an event has the wrong shape")
        owners = branches if mark.kind in STEADY_KINDS else cycles
        require(mark.branch in range(len(owners)), "an event lies on no branch")
    undecided = [(low, high) for low, high in about.undecided]
    numbers = [*about.over, *about.explored, *about.skipped, *about.barren, *sum(undecided, ())]
    numbers += [about.proved, about.unsearched, about.unchecked]
    if settings := about.settings:
        numbers += [settings["probed"], settings["metric"], *settings["forks"]]
    numbers += [n for m in events for n in (m.parameter, m.energy, m.multiplicity, m.frequency)]
    texts = [header.name, about.parameter, about.stopped, *(mark.kind for mark in events)]
    require(all(isinstance(n, int | float) for n in numbers), "a number is malformed")
    require(all(isinstance(word, str) for word in texts), "a name is malformed")
    about = about._replace(over=(about.over[0], about.over[1]), undecided=undecided)
    return Sheet(header, about, branches, events, cycles)
