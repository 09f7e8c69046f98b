"""Starts from CSV and plain text. Where a file could mean two things, it is refused."""

import csv
import math
import re
from typing import NamedTuple

import numpy as np

from jaxhisd.cli.reading import Data, counts_rows, is_number, number, require_few

_SHEET_ERROR = r"#(?:N/A|(?:DIV/0|VALUE|REF|NUM|NULL)!|NAME\?|#++(?=[,;\t]))"
_COMMENT = re.compile(rf'\s*+"?(?!{_SHEET_ERROR})(?:#++|%++|!|//|```)')
_REMARK = re.compile(rf"(?:\s(?!{_SHEET_ERROR})[#!]|(?<=[0-9])#).*")
# A damaged or missing number is still data: taking its row for a header would lose a start.
_NUMBER_LIKE = re.compile(
    rf"\W*+\d\S*|\w?[.,]\d\S*|NA|{_SHEET_ERROR}|(?i:[+-]?(?:nan|inf|infinity)|n/a|null|none)"
)
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|mean|average", re.IGNORECASE)
_COORDINATE = re.compile(r"([xyz])|x_?([0-9]{1,7})|x((?:\[[0-9]{1,7}\]){1,8})")
_PARTS = ".real", ".imag"  # as exported, after the name of a complex coordinate
_SPECIES = {"species", "element", "symbol"}
_LABELS = {
    *("", "#", "id", "index", "idx", "no", "nr", "number", "row", "unnamed: 0", "start", "point"),
    *("name", "label", "atom", "note", "notes", "comment"),
    *("energy", "nullity", "residual", "hits"),  # as exported
    *_SPECIES,
}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(lines: list[str], width: int | None) -> Data:
    """The rows of numbers. `width` is the number of columns that the system needs, if known."""
    rows, comments = _rows(lines)
    first = _first_of_data(rows)
    above, body = rows[:first][-20:], rows[first:]
    if len(body) > 1 and _numbers_columns(body):
        above, body = [_Row(body[0].line, ["", *(f"x{c}" for c in body[0].cells[1:])])], body[1:]
    header = _header(above, [row for row in comments if row.line < body[0].line], body)
    size = len((header or body[0]).cells)
    require_few(size * len(body))
    for row in body:
        if _SUMMARY.fullmatch(row.cells[0]):
            raise ValueError(f"line {row.line} is a {row.cells[0]!r} row, not a start; delete it")
        if header and all(map(_is_label, header.cells[len(row.cells) :])):
            row.cells.extend([""] * (size - len(row.cells)))  # empty notes at the end of a row
        if len(row.cells) != size:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values but line {(header or body[0]).line} "
                f"has {size}; give every row the same columns, and start a title with #"
            )
    columns, shape = _columns(header, body) if header else (list(range(size)), ())
    named = header is not None and _place(header.cells[columns[0]]) is not None
    ids = [row.cells[columns[0]] for row in body]
    if not named and 1 < len(columns) != width and counts_rows(ids):
        raise ValueError(
            f"line {body[0].line} onward: the first column looks like row numbers. Add a header "
            "that calls it id, or x1 if it is a coordinate"
        )
    _require_one_decimal_mark(body, columns, any(";" in line for line in lines))
    values = np.array([[number(row.cells[i], row.line) for i in columns] for row in body])
    if header and shape:
        states = values.reshape(len(body), *shape)
        return Data(_joined(states, header, columns), stacked=True)
    kinds = [i for i, name in enumerate(header.cells if header else []) if _key(name) in _SPECIES]
    return Data(values, species=tuple(row.cells[kinds[0]] for row in body) if kinds else ())


def _rows(lines: list[str]) -> tuple[list[_Row], list[_Row]]:
    """The cells of each line, and of each comment that might be a header."""
    kept, remarks = [], []
    for line, text in enumerate(lines, 1):
        if mark := _COMMENT.match(text):
            remarks.append((line, text[mark.end() :]))
        elif text.strip(' \t,;|"\f') and not re.fullmatch(r'"?sep=."?\W*', text):
            kept.append((line, text if '"' in text else _REMARK.sub("", text)))
    if not kept:
        raise ValueError("it holds no numbers")
    numeric = [text for _, text in kept[-20:] if re.search("[0-9]", text)] or [""]
    marks = [_delimiter(text) for text in numeric[len(numeric) // 2 :]]
    delimiter = max(marks, key=marks.count)
    rows, count = [], 0
    for line, text in kept:
        rows.append(_Row(line, _split(text, delimiter, line)))
        count += len(rows[-1].cells)
        require_few(count)
    comments = [
        _Row(line, re.split(r"[\s,;|]+", text.strip(), maxsplit=count))
        for line, text in [remark for remark in remarks if remark[0] < kept[0][0]][-5:]
    ]
    return [row for row in rows if row.cells], comments


def _delimiter(text: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", text).strip()
    for mark in ";|":
        if mark in bare:
            return mark
    if "\t" in bare and not re.search(r",\t|\t,", bare):
        return "\t"
    return "," if "," in bare else " "


def _split(text: str, delimiter: str, line: int) -> list[str]:
    if '"' in text:
        try:
            cells = next(csv.reader([text.strip()], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"line {line}: {error}") from None
    elif delimiter in " \t" and re.fullmatch(r"[-+.0-9eEdD\s]*", text) and "." in text:
        cells = text.split()
    else:
        cells = text.split(None if delimiter == " " else delimiter)
    # Runs of blanks only align columns; a trailing delimiter only ends the row.
    cells = [cell.strip() for cell in cells if cell.strip() or delimiter not in " \t"]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _first_of_data(rows: list[_Row]) -> int:
    for i, row in enumerate(rows):
        count = sum(bool(_NUMBER_LIKE.fullmatch(cell)) for cell in row.cells)
        if count and (2 * count >= len(row.cells) or len(row.cells) == len(rows[-1].cells)):
            return i
        if count and i and any(map(_place, rows[i - 1].cells)):
            return i
    where = f" (line {rows[-1].line} is {' '.join(rows[-1].cells)[:40]!r})" if rows else ""
    raise ValueError(f"it holds no row of numbers{where}")


def _numbers_columns(body: list[_Row]) -> bool:
    """Whether the first row is the header ",0,1" that pandas writes for unnamed columns."""
    line, cells = body[0]
    if cells == ["", *map(str, range(len(cells) - 1))]:
        return True
    decimals = all(re.search("[.,]", cell) for cell in body[1].cells)
    if decimals and len(cells) > 1 and cells == list(map(str, range(len(cells)))):
        raise ValueError(
            f"line {line} may be column numbers or a start; delete it, or write 0 as 0.0"
        )
    return False


def _key(name: str) -> str:
    """A column's name without its case and unit."""
    return re.sub(r"\([^()]*\)$|\[[^][0-9]*\]$", "", name.lower()).strip(" .'")


def _is_label(name: str) -> bool:
    return _key(name) in _LABELS or _key(name).endswith(("_id", " id"))


def _place(name: str) -> tuple[int, ...] | None:
    """Where a column called y, x2, x[1][0] or x[1].imag belongs."""
    stem, dot, part = _key(name).rpartition(".")
    if dot + part in _PARTS and "." not in stem and (place := _place(stem)):
        return *place, _PARTS.index(dot + part)
    match = _COORDINATE.fullmatch(_key(name))
    if not match:
        return None
    return ("xyz".index(match[1]),) if match[1] else tuple(map(int, re.findall("[0-9]+", match[0])))


def _header(above: list[_Row], comments: list[_Row], body: list[_Row]) -> _Row | None:
    size = len(body[0].cells)
    for row in reversed(above + comments):
        known = [_place(name) is not None or _is_label(name) for name in row.cells]
        mostly = 2 * sum(known) >= len(known) and (len(known) > 1 or size == 1)
        if row in above and mostly or all(known) and len(known) >= size:
            first = [each.cells[0] for each in body]
            if len(row.cells) == size - 1 and counts_rows(first):  # R leaves row names unnamed
                return _Row(row.line, ["", *row.cells])
            return row
    return above[-1] if above and len(above[-1].cells) == size else None


def _columns(header: _Row, body: list[_Row]) -> tuple[list[int], tuple[int, ...]]:
    """The columns of coordinates, in order, and the shape of x if their names spell it out."""
    names = header.cells
    places = {i: place for i, name in enumerate(names) if (place := _place(name)) is not None}
    others = [i for i, name in enumerate(names) if i not in places and not _is_label(name)]
    others = [i for i in others if any(_NUMBER_LIKE.fullmatch(row.cells[i]) for row in body)]
    if not places and not others:
        raise ValueError(
            f"line {header.line} names no coordinate; call them x, y, z or x1, x2, ..."
        )
    if not places:
        return others, ()
    if others:
        raise ValueError(
            f"line {header.line}: the column {names[others[0]][:40]!r} may or may not be a "
            "coordinate. Remove it, or call all coordinates x1, x2, ..."
        )
    order = sorted(places, key=places.__getitem__)
    found = [places[i] for i in order]
    if len(found[0]) == 1 and found[0] == (1,) and _key(names[order[0]]) in ("x1", "x_1"):
        found = [(place[0] - 1, *place[1:]) for place in found]
    shape = tuple(n + 1 for n in found[-1])
    if math.prod(shape) != len(found) or found != list(np.ndindex(*shape)):
        raise ValueError(
            f"line {header.line}: a coordinate is missing or repeated; call them x, y, z or "
            "x1, x2, ..."
        )
    return order, shape if len(shape) > 1 else ()


def _joined(states: np.ndarray, header: _Row, columns: list[int]) -> np.ndarray:
    """Complex states if the columns are real and imaginary parts, which lie along the last axis."""
    parts = [_key(header.cells[i]).endswith(_PARTS) for i in columns]
    if not any(parts):
        return states
    if not all(parts) or states.shape[-1] != 2:
        raise ValueError(
            f"line {header.line}: give every complex coordinate two columns, such as x[0].real "
            "and x[0].imag"
        )
    return states[..., 0] + 1j * states[..., 1]


def _require_one_decimal_mark(body: list[_Row], columns: list[int], semicolons: bool) -> None:
    def marked(mark: str) -> list[tuple[int, str]]:
        cells = ((row.line, row.cells[i]) for row in body for i in columns)
        return [(line, cell) for line, cell in cells if mark in cell and is_number(cell)]

    commas = marked(",")
    if not commas:
        return
    grouped = all(re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", cell) for _, cell in commas)
    if marked(".") or grouped and not semicolons:
        raise ValueError(
            f"line {commas[0][0]}: the comma in {commas[0][1][:40]!r} may mark decimals or "
            "thousands; write all numbers with decimal points and no grouping"
        )
