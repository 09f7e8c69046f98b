"""Starts from XYZ and extended XYZ, one for each frame."""

import re
from urllib.parse import unquote

import numpy as np

from jaxhisd.io.reading import Data, counts_rows, number, require_few

_PROPERTIES = re.compile(r'(?:^|\s)properties\s*=\s*"?([^\s"]*)', re.IGNORECASE)
_LATTICE = re.compile(r'(?:^|\s)lattice\s*=\s*"([^"]*)"', re.IGNORECASE)
_COUNT = re.compile(r"\s*([0-9]{1,9})(?:\s+(?:atoms\b|[#!]).*|\s*)", re.IGNORECASE)


def read_xyz(lines: list[str]) -> Data:
    frames: list[list[list[float]]] = []
    species: tuple[str, ...] = ()
    lattices, at = [], 0
    while at < len(lines):
        if not lines[at].strip() or lines[at].lstrip().startswith("#"):
            at += 1
            continue
        match = _COUNT.fullmatch(lines[at])
        if not match or not int(match[1]):
            raise ValueError(
                f"line {at + 1} should be a frame's number of atoms, not {lines[at][:40]!r}; "
                "check the count above it, or name a plain table .txt"
            )
        count = int(match[1])
        require_few(3 * count * (len(frames) + 1))
        rows = [re.sub(r"\s[#!].*", "", text).split() for text in lines[at + 2 : at + 2 + count]]
        if len(rows) < count or not rows[-1]:
            raise ValueError(
                f"line {at + 1} announces {count} atoms, but fewer follow; a frame is a count, "
                "one comment line, then a line for each atom"
            )
        labels, positions = _frame(lines[at + 1], rows, at + 3)
        if frames and labels != species:
            raise ValueError(f"line {at + 1}: this frame's atoms differ from the first frame's")
        if lattice := _LATTICE.search(lines[at + 1]):
            entries = re.split(r"[\s,]+", lattice[1].strip())
            lattices.append(tuple(number(entry, at + 2) for entry in entries))
        frames.append(positions)
        species = labels
        at += count + 2
    if not frames:
        raise ValueError("it holds no frame")
    return Data(np.array(frames), True, () if set(species) == {"X"} else species, tuple(lattices))


def _frame(comment: str, rows: list[list[str]], line: int) -> tuple[tuple[str, ...], list]:
    declared = _PROPERTIES.search(comment)
    columns, size = _declared(declared[1] if declared else "species:S:1:pos:R:3", line - 1)
    remedy = "write a symbol, x, y and z, or name the columns with Properties= in the comment line"
    if not declared and (len(rows[0]) > size or counts_rows(["".join(row[:1]) for row in rows])):
        raise ValueError(f"line {line} onward: a column may hold ids or charges; {remedy}")
    for i, row in enumerate(rows):
        if len(row) != size:
            raise ValueError(f"line {line + i} has {len(row)} values, not {size}; {remedy}")
        if not declared and not (row[0][0].isalpha() or row[0].isdigit()):
            raise ValueError(f"line {line + i}: {row[0][:40]!r} is not a symbol; {remedy}")
    start = columns["pos"]
    positions = [
        [number(cell, line + i) for cell in row[start : start + 3]] for i, row in enumerate(rows)
    ]
    column = columns.get("species", columns.get("z"))
    species = _elements(["X" if column is None else row[column] for row in rows])
    if "label" in columns:  # as exported, for a species that is not a symbol
        pairs = zip(species, (unquote(row[columns["label"]]) for row in rows), strict=True)
        species = tuple(b if a in ("X", b) else f"{a} {b}" for a, b in pairs)
    return species, positions


def _declared(properties: str, line: int) -> tuple[dict[str, int], int]:
    """The first column of each property, and the number of columns."""
    parts, columns, size = properties.lower().split(":"), {}, 0
    for name, count in zip(parts[::3], parts[2::3], strict=False):
        if not re.fullmatch("[1-9][0-9]{0,3}", count) or name == "pos" and count != "3":
            break
        columns[name], size = size, size + int(count)
    if 3 * len(columns) != len(parts) or "pos" not in columns:
        raise ValueError(f"line {line}: Properties must be NAME:TYPE:COUNT triples with pos:R:3")
    return columns, size


def _elements(labels: list[str]) -> tuple[str, ...]:
    """AR is Ar; C1, C2 and so on name atoms of one element, unless such a name repeats."""
    if len(set(labels)) == len(labels):
        labels = [re.sub(r"^([A-Za-z]{1,2})[0-9]+$", r"\1", label) for label in labels]
    return tuple(label.capitalize() if len(label) <= 2 else label for label in labels)
