"""A diagram's file: NumPy arrays in a zip archive, and one JSON text. Nothing is pickled."""

import dataclasses
import json
import zipfile
import zlib
from typing import Any

import numpy as np

from jaxhisd.diagrams.records import ENDINGS, About, Mark, Rows, Sheet
from jaxhisd.landscape.storage.records import Header
from jaxhisd.landscape.storage.store_file import File, locate, replacing, require_no_store
from jaxhisd.landscape.storage.store_layout import describe, rebuild, require

VERSION = 1
_TEXT = "jaxhisd_diagram"
_HEADER = "name", "kind", "dtype", "space", "symmetry", "state"
_COLUMNS = Rows._fields[:-1]


def write(sheet: Sheet, file: File) -> None:
    require_no_store(locate(file), "save the diagram")
    header, layout = sheet.header, sheet.header.layout
    text = {
        "version": VERSION,
        "header": {key: getattr(header, key) for key in _HEADER},
        "layout": describe(layout),
        "complex": list(layout.complex_leaves),
        "about": sheet.about._asdict(),
        "ends": [rows.ends for rows in sheet.branches],
        "events": [mark._asdict() | {"x": None} for mark in sheet.events],
    }
    arrays: dict[str, Any] = {_TEXT: json.dumps(text), "event_x": [m.x for m in sheet.events]}
    for i, rows in enumerate(sheet.branches):
        arrays |= {f"{column}_{i}": getattr(rows, column) for column in _COLUMNS}
    with replacing(locate(file)) as draft, open(draft, "wb") as stream:
        np.savez_compressed(stream, **arrays)


def holds_diagram(file: File) -> bool:
    """The text comes first, so that this knows a file that has been cut short too."""
    try:
        with open(locate(file), "rb") as stream:
            start = stream.read(64)
    except OSError:
        return False
    return start.startswith(b"PK") and _TEXT.encode() in start


def read(file: File) -> Sheet:
    try:
        with open(locate(file), "rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            text = json.loads(str(arrays[_TEXT]))
            if text["version"] <= VERSION:
                return _sheet(text, arrays)
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{file} is a damaged diagram ({error}); restore it from a copy."
        ) from None
    raise ValueError(f"{file} is a diagram of a later format; upgrade jaxhisd to read it.")


def _sheet(text: dict, arrays: Any) -> Sheet:
    flags = tuple(map(bool, text["complex"]))
    layout = dataclasses.replace(rebuild(text["layout"]), complex_leaves=flags)
    header = Header(layout=layout, **{key: text["header"][key] for key in _HEADER})
    about = About(**text["about"])
    branches = [
        Rows._make([*(arrays[f"{column}_{i}"] for column in _COLUMNS), tuple(ends)])
        for i, ends in enumerate(text["ends"])
    ]
    for rows in branches:
        require(rows.x.shape == (len(rows.parameter), layout.size), "a branch has the wrong shape")
        require(set(rows.ends) <= ENDINGS, "a branch has an unknown ending")
    events = [Mark(**m | {"x": x}) for m, x in zip(text["events"], arrays["event_x"], strict=True)]
    return Sheet(header, about._replace(over=(about.over[0], about.over[1])), branches, events)
