"""Redundant internal coordinates: the bonds, angles and torsions of atoms, as slopes.

No bond is declared. Each pair has a strength that fades with its distance, and an angle or a
torsion has the product of its bonds' strengths. So the coordinates change smoothly while bonds form
and break (Lindh, Bernhardsson, Karlström and Malmqvist, 1995). Lengths are in Å.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

_CUTOFF = 4.0  # Å
_DECAY = 3.7  # 1/Å, of a pair's strength beyond the sum of its covalent radii
_WEAKEST = 0.012  # an angle or a torsion is left out where its strength falls to this
_MARGIN = 3  # times weaker ones are listed too, since a step may strengthen them
_CROWDED = 6.5  # bonds at one atom, counted by their strength
_STRAIGHT = 16  # the power of an angle's cosine with which it becomes a linear bend
_FLAT = 4  # the power with which a wag fades as its three bonds leave one plane
_BENT = 3  # a torsion fades out where its angles' sines multiply to less than 1 / this

# The model Hessian, in eV and Å, fitted to GFN2-xTB Hessians of the G2 and S22 molecules and to EMT
# slabs. A stretch softens as a power of the bond's length, and a short bond resists a twist.
_STRETCH, _BEND, _TWIST, _WAG = 33.0, 2.9, 0.04, 0.9
_LENGTH_POWER = 1.7
_DOUBLE, _DOUBLE_POWER = 2.0, 5  # a double bond's strength, and its power in a torsion
# The metric, in which a single bond's stretch has the weight 1 and fades more slowly.
_BEND_WEIGHT, _TWIST_WEIGHT, _WAG_WEIGHT = 0.5, 0.1, 0.1
_FADING = 0.6


class Coordinates(NamedTuple):
    """Some coordinates of one kind, each of a few atoms."""

    members: np.ndarray  # (atoms, count)
    arms: np.ndarray  # (atoms, count, 3): their positions, from that of any one of them
    slopes: np.ndarray  # the same shape
    weight: np.ndarray  # (count,): in the metric
    stiffness: np.ndarray  # (count,): in the model Hessian


def stacked(kinds: list[Coordinates], weights: list[np.ndarray], size: int) -> sparse.csr_array:
    """The rows of Wilson's B matrix, each times the root of its weight."""
    entries, columns, widths = [], [], []
    for kind, weight in zip(kinds, weights, strict=True):
        entries.append((kind.slopes * np.sqrt(weight)[:, None]).transpose(1, 0, 2).ravel())
        columns.append((3 * kind.members.T[:, :, None] + np.arange(3)).ravel())
        widths.append(np.full(len(weight), 3 * len(kind.members)))
    starts = np.r_[0, np.cumsum(np.concatenate(widths))]
    parts = np.concatenate(entries), np.concatenate(columns), starts
    return sparse.csr_array(parts, (len(starts) - 1, size))


class _Bonds(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    along: np.ndarray  # unit vectors
    length: np.ndarray  # a column
    strength: np.ndarray

    @property
    def vector(self) -> np.ndarray:
        return self.length * self.along

    def rows(self, chosen: np.ndarray) -> "_Bonds":
        return _Bonds(*(part[chosen] for part in self))


class Internals:
    """The coordinates that count at these atoms, and within a step of them."""

    def __init__(self, atoms: Any):
        from ase.data import covalent_radii

        self._start, self._end, self._shifts = _pairs(atoms)
        radii = covalent_radii[atoms.numbers]
        self._rest = radii[self._start] + radii[self._end]
        bonds = self._bonds(atoms.positions)
        total, strongest = np.zeros((2, len(atoms)))
        np.add.at(total, bonds.start, bonds.strength)
        np.maximum.at(strongest, bonds.start, bonds.strength)
        # Close packing is stiff through its bonds alone, and has too many angles to list.
        packed = total > _CROWDED * strongest
        usable = ~packed[bonds.start] & ~packed[bonds.end]
        strength = _saturated(bonds.strength)
        strong = np.flatnonzero(usable & (strength > _WEAKEST / _MARGIN))

        def joined(chains: np.ndarray, ends: np.ndarray) -> np.ndarray:
            """Each chain of bonds, with each bond that leaves its end."""
            chain, bond = np.nonzero(ends[:, None] == bonds.start[strong])
            longer = np.vstack([chains[:, chain], strong[bond]])
            return longer[:, strength[longer].prod(axis=0) > _WEAKEST / _MARGIN]

        angles = joined(strong[None], bonds.start[strong])
        self._angles = angles[:, angles[0] < angles[1]]
        triples = joined(self._angles, bonds.start[self._angles[0]])
        self._triples = triples[:, triples[1] < triples[2]]
        pairs = joined(strong[None], bonds.end[strong])
        pairs = pairs[:, bonds.start[pairs[0]] != bonds.end[pairs[1]]]
        chains = joined(pairs, bonds.end[pairs[1]])
        onward = bonds.start[chains[1]] != bonds.end[chains[2]]
        self._torsions = chains[:, onward & (bonds.start[chains[0]] < bonds.end[chains[2]])]

    def _bonds(self, positions: np.ndarray) -> _Bonds:
        vectors = positions[self._end] - positions[self._start] + self._shifts
        length = np.maximum(_lengths(vectors), np.finfo(float).eps)
        strength = np.exp(_DECAY * (self._rest - length[:, 0]))
        return _Bonds(self._start, self._end, vectors / length, length, strength)

    def at(self, positions: np.ndarray) -> list[Coordinates]:
        bonds = self._bonds(positions)
        return [
            _stretches(bonds, self._rest),
            _bends(*map(bonds.rows, self._angles)),
            _torsions(*map(bonds.rows, self._torsions)),
            _wags(*map(bonds.rows, self._triples)),
        ]


def _pairs(atoms: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both atoms of each near pair, and the lattice vector that brings the second to the first."""
    from ase.neighborlist import neighbor_list
    from scipy.spatial import KDTree

    if atoms.pbc.any():
        start, end, cells = neighbor_list("ijS", atoms, _CUTOFF)
        return start, end, cells @ atoms.cell.array
    first, second = KDTree(atoms.positions).query_pairs(_CUTOFF, output_type="ndarray").T
    return np.r_[first, second], np.r_[second, first], np.zeros((2 * len(first), 3))


def _saturated(strength: np.ndarray) -> np.ndarray:
    """1 for any bond that is shorter than a single one."""
    return np.minimum(strength, 1)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(_dots(vectors, vectors))


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _strength_of(*bonds: _Bonds) -> np.ndarray:
    product = np.prod([_saturated(bond.strength) for bond in bonds], axis=0)
    return np.maximum(product - _WEAKEST, 0)


def _stretches(bonds: _Bonds, rest: np.ndarray) -> Coordinates:
    """Each pair comes twice."""
    members, slopes = np.stack([bonds.start, bonds.end]), np.stack([-bonds.along, bonds.along])
    arms = np.stack([0 * bonds.along, bonds.vector])
    weight, stiffness = bonds.strength**_FADING, _STRETCH * bonds.strength / rest**_LENGTH_POWER
    return Coordinates(members, arms, slopes, weight / 2, stiffness / 2)


def _bends(a: _Bonds, b: _Bonds) -> Coordinates:
    """A straight angle has no plane, so the three components of u + w take over from it."""
    u, w, cosine = a.along, b.along, _dots(a.along, b.along)
    sine = np.sqrt(np.maximum(1 - cosine**2, np.finfo(float).eps))
    first, second = [(cosine * u - w) / sine], [(cosine * w - u) / sine]
    for axis in np.eye(3):
        first.append(axis - u * (u @ axis)[:, None])
        second.append(axis - w * (w @ axis)[:, None])
    ends = np.vstack(np.array(first) / a.length), np.vstack(np.array(second) / b.length)
    straightness = cosine[:, 0] ** _STRAIGHT
    shares = np.r_[1 - straightness, np.tile(straightness * (cosine[:, 0] < 0), 3)]
    members = np.tile([a.end, b.end, a.start], 4)
    strength = np.tile(_strength_of(a, b), 4) * np.maximum(shares, 0)
    arms = np.tile([a.vector, b.vector, 0 * u], (4, 1))
    slopes = np.stack([*ends, -ends[0] - ends[1]])
    return Coordinates(members, arms, slopes, _BEND_WEIGHT * strength, _BEND * strength)


def _torsions(a: _Bonds, b: _Bonds, c: _Bonds) -> Coordinates:
    near, far = np.cross(a.along, b.along), np.cross(b.along, c.along)
    squares = [np.maximum(_dots(normal, normal), np.finfo(float).eps) for normal in (near, far)]
    head, tail = -near / (squares[0] * a.length), far / (squares[1] * c.length)
    lever = head * a.length * _dots(a.along, b.along) - tail * c.length * _dots(c.along, b.along)
    lever = lever / b.length
    sines = np.sqrt(squares[0] * squares[1])[:, 0]
    fading = (sines * np.minimum(_BENT * sines, 1)) ** 2
    strength = _strength_of(a, b, c) * fading
    members = np.stack([a.start, b.start, b.end, c.end])
    slopes = np.stack([head, -head - lever, lever - tail, tail])
    arms = np.cumsum([0 * near, a.vector, b.vector, c.vector], axis=0)
    stiffness = _TWIST * strength * np.clip(b.strength, 1, _DOUBLE) ** _DOUBLE_POWER
    return Coordinates(members, arms, slopes, _TWIST_WEIGHT * strength, stiffness)


def _wags(a: _Bonds, b: _Bonds, c: _Bonds) -> Coordinates:
    """The volume that three bonds of one atom span. Angles do not see it leave their plane."""
    volume, ends = _dots(a.along, np.cross(b.along, c.along)), []
    for one, second, third in (a, b, c), (b, c, a), (c, a, b):
        ends.append((np.cross(second.along, third.along) - volume * one.along) / one.length)
    strength = _strength_of(a, b, c) * (1 - volume[:, 0] ** 2) ** _FLAT
    members, slopes = np.stack([a.end, b.end, c.end, a.start]), np.stack([*ends, -sum(ends)])
    arms = np.stack([a.vector, b.vector, c.vector, 0 * a.along])
    return Coordinates(members, arms, slopes, _WAG_WEIGHT * strength, _WAG * strength)
