"""The format: its tables, and the way between their rows and a landscape's records.

Each `*_row` runs the matching `*_of` on its result, so nothing unreadable is ever written.
"""

import dataclasses
import json
import math
import struct
import zlib
from typing import Any

import numpy as np

from jaxhisd.landscape.storage.records import Edge, Header, Progress, Proof, Record, Region
from jaxhisd.landscape.storage.store_layout import (
    MAX_DEPTH,
    MAX_SIZE,
    Invalid,
    describe,
    rebuild,
    require,
)
from jaxhisd.problem.layout import Layout

APPLICATION_ID = int.from_bytes(b"HiSD", "big")
VERSION = 3
MAX_JSON = 2**22  # characters

# These statements are compared letter by letter with a file's own: they are part of the format.
# Float columns declare no type, because REAL would turn -0.0 into 0.0.
TABLES = {
    name: f"CREATE TABLE {name} (id INTEGER PRIMARY KEY, {columns}, checksum INTEGER)"
    for name, columns in {
        "header": "json TEXT",
        "probes": "x BLOB, force BLOB",
        "points": (
            "morse_index INTEGER, nullity INTEGER, family INTEGER, parent INTEGER, hits INTEGER, "
            "sweeps INTEGER, energy, residual, uncertainty, radius, "
            "x_type TEXT, x BLOB, eigenvalue_type TEXT, eigenvalues BLOB, copies INTEGER"
        ),
        "edges": "source INTEGER, target INTEGER, kind TEXT, branch INTEGER",
        "progress": "writer TEXT, points INTEGER, edges INTEGER, json TEXT",
        "proof": "kind TEXT, point INTEGER, note TEXT, corners BLOB",
    }.items()
}

Row = tuple[Any, ...]  # the cells of a row, from the id up to but not including the checksum

_REAL = ("float32", "float64")
_TYPES = {name: np.dtype(name) for name in (*_REAL, "complex64", "complex128")}
_NAMES = {dtype: name for name, dtype in _TYPES.items()}


def checksum(row: Row) -> int:
    """SQLite checks its own structure, but would hand back a flipped bit of x unnoticed."""
    crc = 0
    for cell in row:
        if isinstance(cell, int | float):
            cell = struct.pack("<q" if isinstance(cell, int) else "<d", cell)
        crc = zlib.crc32(cell.encode() if isinstance(cell, str) else cell or b"", crc)
    return crc


def header_rows(header: Header) -> tuple[Row, list[Row]]:
    """The row of the header and those of its probes."""
    probes, forces = _floats(header.probes), _floats(header.forces)
    require(probes.shape == forces.shape, "probes and forces differ in shape")
    fields = {
        "name": header.name,
        "kind": header.kind,
        "layout": describe(header.layout),
        "complex": header.layout.complex_leaves,
        "dtype": str(header.dtype),
        "space": header.space,
        "symmetry": header.symmetry,
        "state": header.state,
        "species": header.species,
        "euler": header.euler,
        "probe_shape": probes.shape,
        "probe_type": probes.dtype.name,
        "force_type": forces.dtype.name,
    }
    row = (0, _dump(fields))
    rows = [(i, _blob(x), _blob(f)) for i, (x, f) in enumerate(zip(probes, forces, strict=True))]
    header_of(row, rows)
    return row, rows


def header_of(row: Row, probe_rows: list[Row]) -> Header:
    fields = _parse(row[1], "the header")

    def take(key: str, valid: Any) -> Any:
        require(key in fields and valid(fields[key]), f"the header's {key} is missing or invalid")
        return fields[key]

    layout = rebuild(take("layout", lambda value: value is not None))
    if "complex" in fields:  # a header that was written in format 1 has only real leaves
        flags = take("complex", lambda value: _is_flags(value, len(layout.shapes)))
        layout = dataclasses.replace(layout, complex_leaves=tuple(flags))
        require(layout.size <= MAX_SIZE, f"a state has more than {MAX_SIZE} numbers")
    size, count = layout.size, len(probe_rows)
    shape = take("probe_shape", lambda value: value in ([count, size], [0, 0]))
    require(shape[0] == count, "the number of probes is wrong")

    def stack(column: int, key: str) -> np.ndarray:
        dtype = take(key, _REAL.__contains__)
        arrays = [_array(cells[column], dtype, "a probe") for cells in probe_rows]
        require(all(a.size == size for a in arrays), "a probe has the wrong length")
        return np.array(arrays, dtype).reshape(count, int(shape[1]))

    return Header(
        name=take("name", _is_text),
        kind=take("kind", ("energy", "field").__contains__),
        layout=layout,
        dtype=take("dtype", _REAL.__contains__),
        space=take("space", _is_text),
        symmetry=take("symmetry", _is_text),
        state=take("state", ("vector", "particles", "grid").__contains__),
        species=tuple(take("species", lambda v: type(v) is list and all(map(_is_text, v)))),
        euler=take("euler", lambda value: value is None or _is_int(value, -(2**63))),
        probes=stack(1, "probe_type"),
        forces=stack(2, "force_type"),
    )


def point_row(r: Record, size: int, count: int) -> Row:
    x, eigenvalues = _floats(r.x), _floats(r.eigenvalues)
    require(x.ndim == eigenvalues.ndim == 1, f"point {r.id} has arrays that are not flat")
    row = (
        *map(int, (r.id, r.index, r.nullity, bool(r.family), r.parent, r.hits, r.sweeps)),
        *(
            None if math.isnan(value) else float(value)
            for value in (r.energy, r.residual, r.uncertainty, r.radius)
        ),
        *(_NAMES[x.dtype], _blob(x), _NAMES[eigenvalues.dtype], _blob(eigenvalues)),
        None if r.copies is None else int(r.copies),
    )
    point_of(row, size, count)
    return row


def point_of(row: Row, size: int, count: int) -> Record:
    """One of `count` points, each of `size` numbers."""
    number, index, nullity, family, parent, hits, sweeps = row[:7]
    what = f"point {number}"
    require(
        _is_int(index, 0, size + 1) and _is_int(nullity, 0, size + 1),
        f"{what} has an impossible index or nullity",
    )
    require(_is_int(parent, -1, count), f"{what} has a parent that does not exist")
    require(_is_int(family, 0, 2) and _is_int(hits) and _is_int(sweeps), f"{what} has a bad count")
    require(all(v is None or type(v) is float for v in row[7:11]), f"{what} has a bad number")
    copies = row[15]
    require(copies is None or _is_int(copies, 1), f"{what} has an impossible number of copies")
    energy, residual, uncertainty, radius = (math.nan if v is None else v for v in row[7:11])
    x, eigenvalues = _array(row[12], row[11], what), _array(row[14], row[13], what)
    require(x.size == size, f"{what} has {x.size} coordinates where the layout has {size}")
    require(row[11] in _REAL and np.isfinite(x).all(), f"{what} is not real and finite")
    return Record(
        id=number,
        x=x,
        energy=energy,
        index=index,
        nullity=nullity,
        eigenvalues=eigenvalues,
        residual=residual,
        uncertainty=uncertainty,
        radius=radius,
        family=bool(family),
        parent=parent,
        hits=hits,
        sweeps=sweeps,
        copies=copies,
    )


def edge_row(number: int, edge: Edge, count: int) -> Row:
    row = (number, int(edge.source), int(edge.target), str(edge.kind), int(edge.branch))
    edge_of(row, count)
    return row


def edge_of(row: Row, count: int) -> Edge:
    number, source, target, kind, branch = row
    require(
        _is_int(source, 0, count) and _is_int(target, 0, count),
        f"edge {number} joins a point that does not exist",
    )
    require(
        kind in ("search", "flow") and _is_int(branch, -(2**63)),
        f"edge {number} has a bad kind or branch",
    )
    return Edge(source, target, kind, branch)


def progress_row(progress: Progress, writer: str, points: int, edges: int) -> Row:
    keys = ("stopped", "searches", "last_discovery", "settings")
    row = (0, writer, points, edges, _dump({key: getattr(progress, key) for key in keys}))
    progress_of(row)
    return row


def progress_of(row: Row) -> tuple[Progress, int, int]:
    """The progress, and the numbers of points and of edges that go with it."""
    _, writer, points, edges, text = row
    fields = _parse(text, "the progress")
    stopped, settings = fields.get("stopped", 0), fields.get("settings", 0)
    searches, last = fields.get("searches", ""), fields.get("last_discovery", "")
    require(
        _is_text(writer)
        and _is_text(stopped)
        and all(map(_is_int, (points, edges, searches, last)))
        and type(settings) is dict
        and _is_shallow(settings, MAX_DEPTH),
        "the progress has a missing or invalid entry",
    )
    return Progress(stopped, searches, last, settings), points, edges


def proof_rows(proof: Proof | None, layout: Layout, count: int) -> list[Row]:
    if proof is None:
        return []
    parts: list[tuple] = [("enclosure", i, "", box) for i, box in proof.enclosures.items()]
    parts += [("undecided", -1, region.cause, region.boxes) for region in proof.undecided]
    parts.append(("box", -1, proof.digest, proof.box))
    rows = [(i, *cells, _blob(np.asarray(boxes, float))) for i, (*cells, boxes) in enumerate(parts)]
    proof_of(rows, layout, count)
    return rows


def proof_of(rows: list[Row], layout: Layout, count: int) -> Proof | None:
    """The box comes last, so that a table that has lost its end cannot pass for a whole proof."""
    enclosures: dict[int, np.ndarray] = {}
    undecided = []
    for number, kind, point, note, blob in rows:
        what, last = f"row {number} of the proof", number == len(rows) - 1
        numbers = _array(blob, "float64", what)
        require(numbers.size > 0 == numbers.size % (2 * layout.size), f"{what} holds no boxes")
        boxes = numbers.reshape(-1, 2, layout.size)
        ordered = np.isfinite(boxes).all() and np.all(boxes[:, 0] <= boxes[:, 1])
        require(ordered and _is_text(note), f"{what} is malformed")
        require((kind == "box") == last, "the proof does not end with its box")
        if kind == "undecided":
            undecided.append(Region.of(layout, boxes, note))
            continue
        require(len(boxes) == 1, f"{what} holds several boxes")
        if last:
            return Proof(note, boxes[0], enclosures, tuple(undecided))
        require(kind == "enclosure" and _is_int(point, 0, count), f"{what} encloses no point")
        enclosures[point] = boxes[0]
    return None


def _is_int(value: Any, start: int = 0, stop: int = 2**63) -> bool:
    return type(value) is int and start <= value < stop


def _is_flags(value: Any, count: int) -> bool:
    return type(value) is list and [type(item) for item in value] == [bool] * count


def _is_text(value: Any) -> bool:
    return type(value) is str


def _is_shallow(value: Any, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return True
    items = value.values() if isinstance(value, dict) else value
    return depth > 0 and all(_is_shallow(item, depth - 1) for item in items)


def _floats(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype in _NAMES:
        return array
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def _blob(array: np.ndarray) -> bytes:
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()


def _array(blob: Any, name: Any, what: str) -> np.ndarray:
    require(
        name in _TYPES and type(blob) is bytes and len(blob) % _TYPES[name].itemsize == 0,
        f"{what} has a malformed array",
    )
    return np.frombuffer(blob, _TYPES[name].newbyteorder("<")).astype(name)


def _dump(fields: dict[str, Any]) -> str:
    def plain(value: Any) -> Any:
        require(hasattr(value, "tolist"), f"a {type(value).__name__} has no form in JSON")
        return value.tolist()

    # The ASCII escapes carry any Python string, NUL and lone surrogates included.
    return json.dumps(fields, default=plain)


def _parse(text: Any, what: str) -> dict[str, Any]:
    require(_is_text(text), f"{what} is not text")
    require(len(text) <= MAX_JSON, f"{what} is longer than {MAX_JSON} characters")
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        raise Invalid(f"{what} is not valid JSON") from None
    require(type(fields) is dict, f"{what} is not a JSON object")
    return fields
