"""Where a matrix has entries, found from its products alone.

Columns that share no row get one colour, and one product then gives all of them (Curtis, Powell and
Reid, 1974). The same idea finds the pattern: start with a few wide groups of columns, see which
rows each reaches, and split the groups until each is one column.
"""

import functools
import hashlib
from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

_PARTS = 4  # into which a group is split
_MOST_IN_A_ROW = 128  # entries; each costs a product at every point
_MOST_ENTRIES = 2**23
_MOST_GROUP_COLOURS = 2048  # a mesh that is numbered at random needs about 10 √N


class Pattern:
    """The entries that may be nonzero, the diagonal among them. Equal patterns share their code."""

    def __init__(self, entries: sparse.csr_array, symmetric: bool = True):
        entries = sparse.csr_array(entries + entries.T + sparse.eye_array(entries.shape[0]))
        entries.sort_indices()
        self.size, self._starts, self._columns = entries.shape[0], entries.indptr, entries.indices
        places = self._starts.tobytes() + self._columns.tobytes()
        self._digest = hashlib.blake2b(places).digest(), symmetric
        self.colours = _coloured(entries)
        self.colour_count = int(self.colours.max()) + 1
        self._rows = np.repeat(np.arange(self.size), np.diff(self._starts))
        self.identity = (self._rows == self._columns).astype(float)  # its entries
        rows, columns = self._rows, self._columns
        if symmetric:  # both halves are read from one, so that rounding leaves the matrix so
            rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
        self._places = self.colours[columns].astype(np.intp) * self.size + rows

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def entries(self, compressed: np.ndarray) -> np.ndarray:
        """In float64, from the matrix's product with the sum of each colour's unit vectors."""
        return compressed.ravel().take(self._places).astype(float, copy=False)

    def matrix(self, compressed: np.ndarray) -> sparse.csr_array:
        values = self.entries(compressed)
        return sparse.csr_array((values, self._columns, self._starts), (self.size, self.size))

    @functools.cached_property
    def bandwidth(self) -> int:
        """In a good order. It is about the number of unknowns on a cut through the mesh."""
        entries = self.matrix(np.ones((self.colour_count, self.size)))
        place = np.argsort(reverse_cuthill_mckee(entries, symmetric_mode=True))
        return int(np.max(place[self._rows] - place[self._columns]))


def find_pattern(
    reached: Callable[[np.ndarray], np.ndarray], size: int, symmetric: bool = True
) -> Pattern | None:
    """None unless the matrix is sparse. `reached(mask)` marks the rows that those columns touch."""
    columns, width = np.arange(size), 1
    if reached(columns == size // 2).sum() > _MOST_IN_A_ROW:
        return None
    while width < size:
        width *= _PARTS
    entries = sparse.csr_array(np.ones((size, 1), bool))  # rows × groups of `width` columns
    while width > 1:
        colours, width = _coloured(entries), width // _PARTS
        if colours.max() >= _MOST_GROUP_COLOURS:
            return None
        entries = _split(entries, colours, columns // width, reached)
        if entries.nnz > _MOST_ENTRIES or np.diff(entries.indptr).max() > _MOST_IN_A_ROW:
            return None
    return Pattern(entries, symmetric)


def _split(
    entries: sparse.csr_array, colours: np.ndarray, part_of: np.ndarray, reached: Callable
) -> sparse.csr_array:
    """The pattern on the parts of the groups. `part_of` gives each column's part."""
    rows, groups = entries.nonzero()
    group_of, rank_of = np.divmod(part_of, _PARTS)
    turn_of, entry_colours = colours[group_of] * _PARTS + rank_of, colours[groups]
    new_rows, new_parts = [], []
    for turn in np.unique(turn_of):
        colour, rank = divmod(int(turn), _PARTS)
        own = np.flatnonzero(entry_colours == colour)
        own = own[reached(turn_of == turn)[rows[own]]]
        new_rows.append(rows[own])
        new_parts.append(groups[own] * _PARTS + rank)
    places = np.concatenate(new_rows), np.concatenate(new_parts)
    shape = len(part_of), int(part_of[-1]) + 1
    return sparse.csr_array((np.ones(len(places[0]), bool), places), shape)


def _coloured(entries: sparse.csr_array) -> np.ndarray:
    """For each column, the first colour that none of its rows has yet."""
    by_column = entries.tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    in_row, colours = [0] * entries.shape[0], []  # sets of colours, as bits
    for start, stop in zip(starts, starts[1:], strict=False):
        own, taken = rows[start:stop], 0
        for row in own:
            taken |= in_row[row]
        free = ~taken & (taken + 1)
        for row in own:
            in_row[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, np.int32)
