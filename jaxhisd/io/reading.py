"""What the readers of starts share: limits, decoding and the spelling of numbers."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MAX_BYTES = 32 * 2**20
MAX_LINES = 500_000
MAX_NUMBERS = 2_000_000

# A few numbers are too little text to tell more encodings apart. Other code pages spell them alike.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
# Not Unicode normalisation, which would read 10² as 102.
_PLAIN = str.maketrans("−–\u00a0\u2009\u202f\u3000", "--    ", "\ufeff\u200b\u200e\u200f")
_NUMBER = re.compile(
    r"([+-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++))(?:[eEdD]([+-]?[0-9]++))?"
    r"|([+-]?[0-9]?\.[0-9]++)([+-][0-9]{3})"  # Fortran drops the letter of a long exponent
)


class Data(NamedTuple):
    """The numbers of a file. With `stacked`, the file itself says that axis 0 counts starts."""

    values: np.ndarray
    stacked: bool = False
    species: tuple[str, ...] = ()
    lattices: tuple[tuple[float, ...], ...] = ()  # nine numbers for each cell that it gives


def lines_of(raw: bytes) -> list[str]:
    import chardet

    encoding = chardet.detect(raw, include_encodings=_ENCODINGS, max_bytes=MAX_BYTES)["encoding"]
    if encoding is None:
        raise ValueError("it is not text; save the starts as NPY, or as CSV or XYZ in UTF-8")
    text = raw.decode(encoding, "backslashreplace").translate(_PLAIN)
    lines = re.split(r"\r\n?|\n", text, maxsplit=MAX_LINES + 1)
    if len(lines) - (not lines[-1]) > MAX_LINES:
        raise ValueError(f"it has more than {MAX_LINES:,} lines; use fewer starts, or NPY")
    return lines


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def number(cell: str, line: int) -> float:
    """A finite number. The caller has made sure that a comma in it is a decimal comma."""
    match = _NUMBER.fullmatch(cell)
    if not match:
        what = f"{cell[:40]!r} is not a plain, finite number" if cell else "a value is missing"
        raise ValueError(f"line {line}: {what}; correct it, or start the line with # to skip it")
    value = float("e".join(filter(None, match.groups())).replace(",", "."))
    if not math.isfinite(value):
        raise ValueError(f"line {line}: {cell[:40]!r} is too large for float64")
    return value


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether these are consecutive whole numbers, as ids are."""
    if len(cells) < 2 or not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in cells):
        return False
    return all(int(cell) == int(cells[0]) + i for i, cell in enumerate(cells))


def require_few(count: int) -> None:
    if count > MAX_NUMBERS:
        raise ValueError(f"it holds more than {MAX_NUMBERS:,} values; use fewer starts")
