"""A first guess at the Hessian of atoms: springs on bonds, angles and torsions.

The form and the constants are those of Lindh, Bernhardsson, Karlström and Malmqvist (1995). Every
spring weakens smoothly with distance, so no bond has to be declared. Units are eV and Å.
"""

from typing import Any, NamedTuple

import numpy as np

_BOHR, _HARTREE = 0.529177, 27.2114
_STRETCH, _BEND, _TWIST = 0.45 * _HARTREE / _BOHR**2, 0.15 * _HARTREE, 0.005 * _HARTREE
# For each pair of rows of the periodic table; the third row stands for all later ones.
_LAST_OF_ROW = 2, 10
_DECAY = np.array([[1, 0.3949, 0.3949], [0.3949, 0.28, 0.28], [0.3949, 0.28, 0.28]]) / _BOHR**2
_REST = np.array([[1.35, 2.10, 2.53], [2.10, 2.87, 3.40], [2.53, 3.40, 3.40]]) * _BOHR
_CUTOFF = 4.0  # Å
_WEAKEST = 0.02  # an angle or torsion whose bonds' strengths multiply to less is left out
_CROWDED = 6.5  # bonds at one atom, counted by their strength
_STRAIGHT = 8  # the power of an angle's cosine with which it also resists bending out of its plane
LOOSEST = 0.1  # eV/Å²: what holds an atom that no spring does


class _Bonds(NamedTuple):
    """Each pair in both directions."""

    start: np.ndarray
    end: np.ndarray
    vector: np.ndarray
    strength: np.ndarray

    def rows(self, chosen: np.ndarray) -> "_Bonds":
        return _Bonds(*(part[chosen] for part in self))


def spring_hessian(atoms: Any, strained: bool = False) -> np.ndarray:
    """Positive definite, of shape (3n, 3n).

    With `strained`, nine rows follow for the ε that takes each position r to r (1 + ε).
    """
    from ase.neighborlist import neighbor_list

    start, end, vector = neighbor_list("ijD", atoms, _CUTOFF)
    row = np.searchsorted(_LAST_OF_ROW, atoms.numbers)
    kind, squares = (row[start], row[end]), np.sum(vector**2, axis=1)
    bonds = _Bonds(start, end, vector, np.exp(_DECAY[kind] * (_REST[kind] ** 2 - squares)))
    bonds = bonds.rows(squares > 0)
    # Close packing is stiff through its bonds alone, and has too many angles to list.
    total, strongest = np.zeros((2, len(atoms)))
    np.add.at(total, bonds.start, bonds.strength)
    np.maximum.at(strongest, bonds.start, bonds.strength)
    sparse = total <= _CROWDED * strongest
    strong = bonds.rows((bonds.strength > _WEAKEST) & sparse[bonds.start] & sparse[bonds.end])
    size = 3 * len(atoms)
    hessian = np.pad(LOOSEST * np.eye(size), (0, 9 * strained))
    for members, arms, slopes, stiffness in _stretches(bonds), *_bends(strong), _twists(strong):
        places = (3 * members.T[:, :, None] + np.arange(3)).reshape(-1, 3 * len(members))
        rows = np.hstack(slopes)
        if strained:
            places = np.hstack([places, np.tile(size + np.arange(9), (len(places), 1))])
            rows = np.hstack([rows, np.einsum("msi,msj->sij", arms, slopes).reshape(-1, 9)])
        blocks = stiffness[:, None, None] * rows[:, :, None] * rows[:, None]
        np.add.at(hessian, (places[:, :, None], places[:, None]), blocks)
    return hessian


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=1, keepdims=True)


def _units(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(_lengths(vectors), np.finfo(float).tiny)


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, axis=1, keepdims=True)


def _joined(ends: np.ndarray, strength: np.ndarray, bonds: _Bonds) -> tuple[np.ndarray, np.ndarray]:
    """Each chain with each bond that leaves its end, where the two together are strong enough."""
    chain, bond = np.nonzero(ends[:, None] == bonds.start)
    kept = strength[chain] * bonds.strength[bond] > _WEAKEST
    return chain[kept], bond[kept]


def _stretches(bonds: _Bonds) -> tuple:
    """Each spring's atoms, their places from one of them, its slope in each, and its stiffness."""
    along, members = _units(bonds.vector), np.stack([bonds.start, bonds.end])
    return members, [0 * along, bonds.vector], [-along, along], _STRETCH * bonds.strength / 2


def _bends(bonds: _Bonds) -> list[tuple]:
    first, second = _joined(bonds.start, bonds.strength, bonds)
    a, b = bonds.rows(first[first < second]), bonds.rows(second[first < second])
    u, w = _units(a.vector), _units(b.vector)
    # A straight angle has no plane, so any will do.
    normal = _units(np.cross(u, w + 1e-6 * np.array([0.31, 0.57, 0.76])))
    members, stiffness = np.stack([a.end, b.end, a.start]), _BEND * a.strength * b.strength
    straightness = np.minimum(_dots(u, w)[:, 0], 0) ** _STRAIGHT

    def spring(first: np.ndarray, second: np.ndarray, stiffness: np.ndarray) -> tuple:
        first, second = first / _lengths(a.vector), second / _lengths(b.vector)
        return members, [a.vector, b.vector, 0 * u], [first, second, -first - second], stiffness

    return [
        spring(np.cross(u, normal), np.cross(normal, w), stiffness),
        spring(normal, normal, stiffness * straightness),
    ]


def _twists(bonds: _Bonds) -> tuple:
    first, second = _joined(bonds.end, bonds.strength, bonds)
    pair, third = _joined(bonds.end[second], bonds.strength[first] * bonds.strength[second], bonds)
    a, b, c = bonds.rows(first[pair]), bonds.rows(second[pair]), bonds.rows(third)
    axis, span = _units(b.vector), _lengths(b.vector)
    near, far = np.cross(_units(a.vector), axis), np.cross(axis, _units(c.vector))
    # The slopes are multiplied by both sines, so a torsion fades out at a straight angle.
    head = -_units(near) * _lengths(far) / _lengths(a.vector)
    tail = _units(far) * _lengths(near) / _lengths(c.vector)
    lever = head * _dots(a.vector, axis) / span - tail * _dots(c.vector, axis) / span
    members = np.stack([a.start, b.start, b.end, c.end])
    stiffness = _TWIST * a.strength * b.strength * c.strength / 2
    arms = np.cumsum([0 * axis, a.vector, b.vector, c.vector], axis=0)
    return members, arms, [head, -head - lever, lever - tail, tail], stiffness
