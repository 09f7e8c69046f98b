"""What the readers of starts share: limits, decoding and the spelling of numbers."""

import codecs
import math
import re
from typing import NamedTuple

import numpy as np

MAX_BYTES = 32 * 2**20
MAX_LINES = 500_000
MAX_NUMBERS = 2_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark is a prefix of this one
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Not Unicode normalisation, which would read 10² as 102.
_PLAIN = str.maketrans("−–\u00a0\u2009\u202f\u3000", "--    ", "\ufeff\u200b\u200e\u200f")
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?")
_TO_PYTHON = str.maketrans("dD", "ee")
_LONG_EXPONENT = re.compile(r"([+-]?[0-9]?\.[0-9]++)([+-][0-9]{3})")  # Fortran drops the letter


class Data(NamedTuple):
    """The numbers of a file. With `stacked`, the file itself says that axis 0 counts starts."""

    values: np.ndarray
    stacked: bool = False
    species: tuple[str, ...] = ()


def lines_of(raw: bytes) -> list[str]:
    text = _decoded(raw).translate(_PLAIN).rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"it has more than {MAX_LINES:,} lines; use fewer starts, or NPY")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds binary data; save the starts as CSV, XYZ or NPY")
    return text.split("\n")


def _decoded(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 3:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"it is binary, or damaged {encoding}; save it as UTF-8") from None
        # Numbers are the same in every code page, so a wrong guess garbles only titles.
        return raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")))


def number(cell: str, line: int) -> float:
    """A finite number. The caller has made sure that a comma in it is a decimal comma."""
    text = cell.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        match = _LONG_EXPONENT.fullmatch(text)
        if not match:
            what = f"{cell[:40]!r} is not a finite number" if cell else "a value is missing"
            raise ValueError(
                f"line {line}: {what}; correct it, or start the line with # to skip it"
            )
        text = "e".join(match.groups())
    value = float(text.translate(_TO_PYTHON))
    if not math.isfinite(value):
        raise ValueError(f"line {line}: {cell[:40]!r} is too large for float64")
    return value


def counts_rows(cells: list[str]) -> bool:
    """Whether these are consecutive whole numbers, as ids are."""
    if len(cells) < 2 or not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in cells):
        return False
    return all(int(cell) == int(cells[0]) + i for i, cell in enumerate(cells))


def require_few(count: int) -> None:
    if count > MAX_NUMBERS:
        raise ValueError(f"it holds more than {MAX_NUMBERS:,} values; use fewer starts")
