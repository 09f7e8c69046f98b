"""Starts from CSV and plain text. Below the header, only a comment or a label is left out."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxhisd.io.reading import Data, counts_rows, is_number, number, require_few

_SHEET_ERROR = r"#(?:N/A|NV\b|[A-Z/0]++[!?]|#*+(?=[,;\t]))"  # a failed cell is no comment
_COMMENT = re.compile(rf'\s*+"?(?!{_SHEET_ERROR})(?:#++|%++|!|//)\s*+(?:[A-Za-z]++:\s)?')
_REMARK = re.compile(rf"(?:\s(?!{_SHEET_ERROR})[#!]|(?<=[0-9])#).*")
_OPEN_QUOTE = re.compile(r'(?:[^"]*+"[^"]*+")*+[^"]*+(?<![^,;|\s"])"[^"]*+')
_WORD = re.compile(r"\S++(?: [([][^\])]{1,40}[\])])?")  # with its unit, as in x (nm)
_UNIT = re.compile(r"(?<=.)[([](?![0-9]*+[\])])[^\][()]*+[\])]$")
# A formula, or a damaged or missing number, is data: taking it for a name would lose a start.
_VALUE = re.compile(r"^(?!#$)[\W\d]|[^\w\s[(]\d")
_VALUE_WORDS = "pi|π|nan|inf|infinity|n/a|null|none|true|false|sqrt|exp|sin|cos"
_VALUE_WORD = re.compile(rf"\b(NA|(?i:{_VALUE_WORDS}))\b")
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|mean|average", re.IGNORECASE)
_COORDINATE = re.compile(r"([xyz])(_?[0-9]{1,7}|(?:\[[0-9]{1,7}\]){0,8})(\.real|\.imag|)")
_PARTS = "", ".real", ".imag"
_SPECIES = {"species", "element", "symbol"}
_LABELS = {"", "#", "id", "index", "idx", "unnamed: 0", "name", "label", "atom", "energy"}
_LABELS |= {"note", "notes", "comment", "comments", "remark", "remarks", *_SPECIES}
# These could be coordinates themselves, so they are labels only beside x, y, z.
_LABELS_BESIDE_X = {"no", "nr", "number", "row", "start", "point", "nullity", "residual", "hits"}
_LABELS_BESIDE_X |= {"arclength", "branch", "event", "parameter", "enclosed", "proved"}
_LABELS_BESIDE_X |= {"cycle", "period", "phase", "copies", "accumulated"}


class _Row(NamedTuple):
    line: int
    text: str
    cells: list[str]
    comment: bool


def read_table(lines: list[str], width: int | None, aliases: Mapping[str, str]) -> Data:
    """The rows of numbers. `width` is the number of columns that the system needs, if known."""
    header, body, delimiter = _table(list(_rows(lines, aliases)))
    first, size = header or body[0], len((header or body[0]).cells)
    require_few(size * len(body))
    for row in body:
        if len(row.cells) > size or len(row.cells) < size and not header:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values but line {first.line} has {size}; "
                "give every row the same columns, and start a title with #"
            )
        row.cells.extend([""] * (size - len(row.cells)))
        if _SUMMARY.fullmatch(row.cells[0]):
            raise ValueError(f"line {row.line} is a {row.cells[0]!r} row, not a start; delete it")
    names = header.cells if header else ["value"] * size
    columns = list(zip(*(row.cells for row in body), strict=True))
    used = _coordinates(names, columns, width, first.line)
    _require_one_decimal_mark(body, used, delimiter)
    values = np.array([[number(row.cells[i], row.line) for i in used] for row in body])
    species = next((columns[i] for i in range(size) if _key(names[i]) in _SPECIES), ())
    return _shaped(values, [names[i] for i in used], first.line)._replace(species=species)


def _rows(lines: list[str], aliases: Mapping[str, str]) -> Iterator[_Row]:
    """Each line that holds anything, split at its own delimiter."""
    numbered, count = enumerate(lines, 1), 0
    for line, text in numbered:
        if mark := _COMMENT.match(text):
            text = text[mark.end() :].replace('"', "")
        elif _OPEN_QUOTE.fullmatch(text):
            for _, more in numbered:
                text += "\n" + more
                if more.count('"') % 2:
                    break
        elif '"' not in text:
            text = _REMARK.sub("", text)
        if cells := _split(text, _delimiter(text), line):
            require_few(count := count + len(cells))
            yield _Row(line, text, [aliases.get(cell, cell) for cell in cells], bool(mark))


def _delimiter(text: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", text).strip().replace(",\t", ",").replace("\t,", ",")
    return next((mark for mark in ";|\t," if mark in bare), " ")


def _split(text: str, delimiter: str, line: int) -> list[str]:
    if '"' in text:
        options: dict = {"delimiter": delimiter, "skipinitialspace": True, "strict": "\n" in text}
        try:
            cells = next(csv.reader([text.strip(" ")], **options))
        except csv.Error as error:
            raise ValueError(f"line {line}: {error}; check its quotes") from None
    else:
        cells = _WORD.findall(text) if delimiter == " " else text.split(delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _table(rows: list[_Row]) -> tuple[_Row | None, list[_Row], str]:
    """The header if there is one, the rows of data, and their delimiter."""
    body = [row for row in rows if not row.comment]
    if not body:
        raise ValueError("it holds no numbers")
    numeric = (r for r in body if 2 * sum(map(is_number, r.cells)) > sum(map(bool, r.cells)))
    sample = next(numeric, body[-1])
    delimiter, size = _delimiter(sample.text), len(sample.cells)
    header = _header([row for row in rows if row.line < sample.line], sample)
    if not header and sample.cells == ["", *map(str, range(size - 1))]:  # as pandas writes it
        header = sample._replace(cells=["", *(f"x{i}" for i in range(size - 1))])
    for row in rows:
        if row.comment and row.line > (header or sample).line and _reorders(row, header, size):
            raise ValueError(f"line {row.line} is a second header; give each table its own file")
    body = [row._replace(cells=_split(row.text, delimiter, row.line)) for row in body]
    if header:
        body = [row for row in body if row.line > header.line]
    else:
        body = list(itertools.dropwhile(lambda row: _is_title(row, size), body))
        decimals = len(body) > 1 and all(re.search("[.,]", cell) for cell in body[1].cells)
        if decimals and size > 1 and body[0].cells == list(map(str, range(size))):
            raise ValueError(f"line {body[0].line} may be column numbers; delete it, or write 0.0")
    if not any(re.search("[0-9]", row.text) for row in body):
        raise ValueError(f"it holds no row of numbers (line {sample.line} is {sample.text[:40]!r})")
    # Runs of tabs only align the columns, if no row can be lacking a value.
    every = [header, *body] if header else body
    filled = {tuple(map(bool, row.cells)) for row in every}
    if delimiter == "\t" and len({sum(flags) if header else flags for flags in filled}) == 1:
        for row in every:
            row.cells[:] = filter(None, row.cells)
    if header and len(header.cells) == size - 1 and counts_rows([r.cells[0] for r in body]):
        header.cells.insert(0, "")  # R leaves the row numbers unnamed
    return header, body, delimiter


def _header(rows: list[_Row], sample: _Row) -> _Row | None:
    """The line that names coordinates, or else one that has a name for each column."""
    found, least = [], len(sample.cells)
    most = least + len(sample.text) - len(sample.text.rstrip(",;\t"))  # with its empty last cells
    for row in rows:
        names = list(filter(None, row.cells))
        known = sum(map(_is_known, names))
        named = 2 * known > len(names) and any(map(_place, names))
        fits = len(row.cells) >= least and all(map(_is_known, row.cells[most:]))
        if named or fits and len(set(names)) == len(names) and all(map(_is_name, names)):
            found.append(((named, not row.comment, fits, known), row))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def _reorders(row: _Row, header: _Row | None, size: int) -> bool:
    places = list(map(_place, row.cells))
    names_columns = len(places) == size and any(places) and all(map(_is_known, row.cells))
    return names_columns and places != list(map(_place, header.cells if header else []))


def _is_title(row: _Row, size: int) -> bool:
    """Whether a line is prose, and could not be a start."""
    words = [_is_name(word) for word in re.findall(r'[^\s,;|"]+', row.text)] or [False]
    return len(row.cells) != size and words[0] and 2 * sum(words) >= len(words)


def _key(name: str) -> str:
    """A column's name without its case and unit."""
    return _UNIT.sub("", name.lower()).strip(" .'")


def _is_name(cell: str) -> bool:
    return bool(_key(cell)) and not _VALUE.search(_key(cell)) and not _VALUE_WORD.search(cell)


def _is_label(name: str) -> bool:
    return _key(name) in _LABELS or _key(name).endswith(("_id", " id"))


def _is_known(name: str) -> bool:
    return bool(_place(name)) or _is_label(name) or _key(name) in _LABELS_BESIDE_X


def _place(name: str) -> tuple[int, ...]:
    """Where a column such as y, x2, y0 or x[1].imag belongs: its numbers, letter and part."""
    if not (match := _COORDINATE.fullmatch(_key(name))):
        return ()
    return *map(int, re.findall("[0-9]+", match[2])), "xyz".index(match[1]), _PARTS.index(match[3])


def _coordinates(names: list[str], columns: list, width: int | None, line: int) -> list[int]:
    """The columns of coordinates, in their order."""
    named = sorted((_place(name), i) for i, name in enumerate(names) if _place(name))
    used = [i for _, i in named] or [i for i, name in enumerate(names) if not _is_label(name)]
    for i in sorted(set(range(len(names))) - set(used)):
        if not names[i]:  # row names come first
            doubtful = any(columns[i]) and not (i == 0 and "".join(columns[i]).isalnum())
        elif named:
            doubtful = any(columns[i]) and not _is_known(names[i])
        else:  # any line of words passes for such a header, so a label alone drops no numbers
            numbers = any(map(is_number, columns[i])) and not counts_rows(columns[i])
            doubtful = numbers and len(used) != width
        if doubtful:
            raise ValueError(
                f"line {line}: the column {names[i][:40] or i + 1!r} may or may not be a "
                "coordinate. Call the coordinates x1, x2, ..., and any other column note"
            )
    if not used:
        raise ValueError(f"line {line} names no coordinate; call them x, y, z or x1, x2, ...")
    if not named and 1 < len(used) != width and counts_rows(columns[used[0]]):
        raise ValueError(
            f"line {line} onward: the first column looks like row numbers. Add a header that "
            "calls it id, or x1 if it is a coordinate"
        )
    return used


def _shaped(values: np.ndarray, names: list[str], line: int) -> Data:
    """The states, with the shape and the type that the names of their columns spell out."""
    places = [_place(name) for name in names]
    if not places[0]:
        return Data(values)
    *last, letter, paired = places[-1]
    axes = [range(min(low, 1), high + 1) for low, high in zip(places[0], last, strict=False)]
    grid = [*axes, range(letter + 1), range(1, 3) if paired else range(1)]
    if math.prod(map(len, grid)) != len(places) or places != list(itertools.product(*grid)):
        raise ValueError(
            f"line {line}: a coordinate is missing or repeated; call them x, y, z or x1, x2, ..., "
            "and give a complex one two columns, such as x[0].real and x[0].imag"
        )
    values = values[:, ::2] + 1j * values[:, 1::2] if paired else values
    if "[" in _key(names[0]) and not letter:
        return Data(values.reshape(-1, *map(len, axes)), stacked=True)
    return Data(values)


def _require_one_decimal_mark(body: list[_Row], used: list[int], delimiter: str) -> None:
    cells = [(row.line, row.cells[i]) for row in body for i in used]
    commas = [(line, cell) for line, cell in cells if "," in cell and is_number(cell)]
    grouped = all(re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", cell) for _, cell in commas)
    if commas and (any("." in cell for _, cell in cells) or grouped and delimiter != ";"):
        raise ValueError(
            f"line {commas[0][0]}: the comma in {commas[0][1][:40]!r} may mark decimals or "
            "thousands; write all numbers with decimal points and no grouping"
        )
