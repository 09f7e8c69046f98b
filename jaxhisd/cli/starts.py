"""From `--start` to an array with a leading axis of starts."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxhisd.cli.formula import constant
from jaxhisd.io.read_npy import read_npy
from jaxhisd.io.read_table import read_table
from jaxhisd.io.read_xyz import read_xyz
from jaxhisd.io.reading import MAX_BYTES, Data, lines_of

Shape = tuple[int, ...]

_FOREIGN = {
    b"PK\x03\x04": "a ZIP archive, such as NPZ or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "compressed",
    b"SQLite format": "a store",
    **{bytes([0x80, protocol]): "a pickle, which is never loaded" for protocol in range(2, 6)},
}


def numbers(text: str) -> list[float]:
    """A list as typed: -2,1 or "[-2, 1]" or "-2 1"."""
    text = text.strip()
    if re.fullmatch(r"\[.*\]|\([^()]*\)", text):
        text = text[1:-1].strip()
    return [constant(part) for part in re.split(r"\s*,\s*|\s+", text)]


def read_starts(
    sources: list[str], shape: Shape | None = None, axes: int = 1, names: Iterable[str] = ()
) -> Data:
    """The starts in each list of numbers or file, stacked.

    `shape` is that of one start where the system fixes it; otherwise one start has `axes` axes.
    `names` are those that an export gives to the entries of a flattened pytree.
    """
    parts, aliases = [], {name: f"x[{i}]" for i, name in enumerate(names)}
    for source in sources:
        try:
            parts.append(_stacked(_read(source, shape, aliases), shape, axes))
        except ValueError as error:
            shown = source if len(source) <= 200 else source[:40] + "..."
            raise ValueError(f"Cannot read {shown}: {str(error).rstrip('.')}.") from None
    if len({(part.values.shape[1:], part.species) for part in parts}) > 1:
        raise ValueError("The starts differ in shape or species; give them all the same.")
    lattices = sum((part.lattices for part in parts), ())
    return Data(np.concatenate([part.values for part in parts]), True, parts[0].species, lattices)


def _read(source: str, shape: Shape | None, aliases: dict[str, str]) -> Data:
    try:
        return Data(np.array(numbers(source)))
    except ValueError as error:
        not_numbers = str(error)
    try:
        with open(Path(source).expanduser(), "rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        also = "" if re.search(r"\.[A-Za-z]{2,}$", source) else f", and {not_numbers}"
        raise ValueError(f"there is no such file{also}") from None
    except (OSError, RuntimeError) as error:
        raise ValueError(getattr(error, "strerror", error)) from None
    if len(raw) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES >> 20} MiB; use fewer starts")
    if raw.startswith(b"\x93NUMPY"):
        return read_npy(raw)
    for mark, kind in _FOREIGN.items():
        if raw.startswith(mark):
            raise ValueError(f"it is {kind}; save the starts as CSV, XYZ or NPY")
    if source.lower().endswith((".xyz", ".extxyz")):
        data = read_xyz(lines_of(raw))
        planar = shape and shape[1:] == (2,) and not data.values[..., 2].any()  # as exported
        return data._replace(values=data.values[..., :2]) if planar else data
    return read_table(lines_of(raw), shape[-1] if shape else None, aliases)


def _stacked(data: Data, shape: Shape | None, axes: int) -> Data:
    values, stacked, species, lattices = data
    found = values.shape
    if shape is not None:
        size = math.prod(shape)
        one = not stacked and found in (shape, (size,), (size, 1))
        if not one and found[1:] not in (shape, (size,)):
            raise ValueError(
                f"it has shape {found}, but a start has shape {shape}; give one start in each "
                "row, with no other columns"
            )
        values = values.reshape(-1, *shape)
    elif not stacked:
        if len(found) == 2 and found[0] > 1 == found[1]:
            raise ValueError(
                f"one column may be one start or {found[0]}; give --shape {found[0]} or --shape 1"
            )
        if len(found) not in (axes, axes + 1) or axes > 1 and found[0] == 1 == len(found) - 1:
            raise ValueError(
                f"it has shape {found}; give the shape of one start, as in --shape 7,3"
            )
        values = values[None] if len(found) == axes else values
    per_particle = values.ndim == 3 and values.shape[1] == len(species)
    return Data(values, True, species if per_particle else (), lattices)
