"""Small stores to write, compare and spoil."""

import dataclasses
import sqlite3
from contextlib import closing

import numpy as np

from jaxhisd.landscape.storage.records import Contents, Edge, Header, Record
from jaxhisd.problem.layout import Layout


def grow(contents, count):
    """Extend to `count` points, whose values depend on the id alone."""
    size, dtype = contents.header.layout.size, contents.header.dtype
    for i in range(len(contents.records), count):
        x = np.sin(np.arange(size) + i).astype(dtype)
        contents.records.append(Record(i, x, i / 7, i % 2, 0, x[:2], 1e-9, 1e-8, 0.1, parent=i - 1))
        contents.edges.append(Edge(i, i // 2, "flow", -1))
    contents.progress.searches = 3 * count
    return contents


def sample(count=5, x=(0.0, 0.0, 0.0), dtype="float64"):
    layout = Layout.of(np.array(x) if type(x) is tuple else x)
    probes = np.cos(np.arange(2 * layout.size)).reshape(2, -1).astype(dtype)
    header = Header("sample", "energy", layout, dtype, probes=probes, forces=-probes)
    return grow(Contents(header), count)


def exact(value):
    """A form in which == means the same bits."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if dataclasses.is_dataclass(value) and not isinstance(value, Layout):
        return [exact(item) for item in vars(value).values()]
    if isinstance(value, list):
        return [exact(item) for item in value]
    return repr(value) if isinstance(value, float) else value


def sql(file, script):
    with closing(sqlite3.connect(file)) as db:
        db.executescript(script)
