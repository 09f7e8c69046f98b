"""The symmetry of identical particles: rigid motions, mirror images and permutations."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.problem.layout import Layout
from jaxhisd.problem.symmetries.group import Freedom, Group, Move, Sample
from jaxhisd.problem.symmetries.superposition import best_turn, superposed


class Particles(Group):
    """x of shape (n, d) is the same after rotation, mirroring, permutation and translation.

    Args:
        translations: False where the origin is special, as for particles on a sphere or in a trap.
        species: One label for each particle; only like particles are exchanged.

    >>> def spring(x):
    ...     return (jnp.sum((x[0] - x[1]) ** 2) - 1) ** 2
    >>> pair = hs.Energy(spring, symmetry=hs.Particles())
    >>> int(hs.find_saddle(pair, [[0, 0, 0], [1, 0.5, 0]], 0).nullity)
    0
    """

    translations: bool = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    state: ClassVar[str] = "particles"

    def __init__(self, translations: bool = True, *, species: Sequence[Any] | None = None):
        self.translations = bool(translations)
        self.species = () if species is None else tuple(str(label) for label in species)

    def fit(self, layout: Layout) -> None:
        shape = layout.shapes[0]
        if not layout.is_array or len(shape) != 2:
            raise ValueError(f"Particles needs x0 of shape (n, d), not {shape}; reshape it.")
        if self.species and len(self.species) != shape[0]:
            raise ValueError(
                f"species has {len(self.species)} labels for {shape[0]} particles; give one each."
            )

    def unit_axes(self, ndim: int) -> tuple[int, ...]:
        return 0, 1

    def generators(self, x: Array) -> Sequence[Array]:
        r, axes = _centred(x, self.translations), np.eye(x.shape[1], dtype=x.dtype)
        # Shifts are scaled like rotations, so that one threshold finds the rank of both.
        size = jnp.sqrt(jnp.mean(r * r)) if len(x) > 1 else 1 + jnp.max(jnp.abs(x))
        shifts = [jnp.broadcast_to(size * axis, x.shape) for axis in axes if self.translations]
        turns = [
            r[:, i, None] * axes[j] - r[:, j, None] * axes[i]
            for i, j in itertools.combinations(range(len(axes)), 2)
        ]
        return shifts + turns

    def samples(self, x: np.ndarray, rng: np.random.Generator) -> list[Sample]:
        n, d = x.shape
        mirror = np.r_[-1.0, np.ones(d - 1)]
        turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
        turn = turn * mirror if np.linalg.det(turn) < 0 else turn
        labels, order = np.array(self.species or [""] * n), np.arange(n)
        for label in set(labels):
            like = rng.permutation(np.flatnonzero(labels == label))
            order[like] = np.roll(like, 1)
        shift = x.std() * rng.normal(size=d)
        moved: list[Sample] = [
            ("a translation (try Particles(translations=False))", lambda y: y + shift)
        ]
        return moved * self.translations + [
            ("a rotation", lambda y: y @ turn),
            ("a mirror image", lambda y: y * mirror),
            ("a permutation of particles (try Particles(species=...))", lambda y: y[order]),
        ]

    def special_starts(self, x: np.ndarray) -> list[np.ndarray]:
        """A straight chain, in the order of the longest axis, at the closest spacing."""
        if len(x) < 3 or x.shape[1] < 2:
            return []
        r = _centred(x, True)
        rank = np.argsort(np.argsort(r @ np.linalg.svd(r, full_matrices=False)[2][0]))
        spacing = _distances(r)[np.triu_indices(len(x), 1)].min()
        return [np.outer(spacing * (rank - rank.mean()), np.eye(x.shape[1])[0])]

    def invariants(self, x: np.ndarray) -> np.ndarray:
        return np.sort(_distances(_centred(x, self.translations)), axis=None) / (
            2 * np.sqrt(len(x))
        )

    def rigid_invariants(self, x: np.ndarray) -> np.ndarray:
        return _distances(_centred(x, self.translations)).ravel() / (2 * np.sqrt(len(x)))

    def same(self, a: np.ndarray, b: np.ndarray, tol: float) -> bool:
        a, b = _centred(a, self.translations), _centred(b, self.translations)
        first, second = _distances(a), _distances(b)
        alike = np.abs(first.sum(axis=1)[:, None] - second.sum(axis=1)) <= 2 * tol * len(a)
        if self.species:
            labels = np.array(self.species)
            alike &= labels[:, None] == labels
        for order in _pairings(first, second, alike, 2 * tol):
            # Distances barely feel a buckled plane, so the last word is an alignment.
            u, _, vt = np.linalg.svd(a.T @ b[order])
            if np.linalg.norm(a @ (u @ vt) - b[order]) <= tol:
                return True
        return False

    def moves(self, x: np.ndarray, target: np.ndarray, freedom: Freedom) -> Sequence[Move]:
        origin, centre = (y.mean(axis=0) * self.translations for y in (x, target))
        order, labels = np.arange(len(x)), np.array(self.species or [""] * len(x))
        if freedom == Freedom.RIGID:
            turn = best_turn(x - origin, target - centre, handedness=1)
        else:
            order, turn = superposed(x - origin, target - centre, labels)
        return [lambda y: (y - origin)[order] @ turn + centre]

    def orbit_volume(self, x: np.ndarray, masses: np.ndarray, motions: int) -> float | None:
        """Of the turns alone, since that of the translations is the same for every state."""
        weights = masses[:, :1]
        if x.shape[1] > 3 or np.any(masses != weights):
            return None
        arms = x - self.translations * np.sum(weights * x, axis=0) / weights.sum()
        spreads = np.linalg.eigvalsh(arms.T @ (weights * arms))
        moments = spreads.sum() - spreads
        if x.shape[1] < 3:
            return float(2 * np.pi * np.sqrt(spreads.sum())) if x.shape[1] == 2 else 1.0
        if motions - 3 * self.translations < 3:  # a straight chain
            return float(4 * np.pi * moments[0])
        return float(8 * np.pi**2 * np.sqrt(moments.prod()))

    def __str__(self) -> str:
        species = f", species={list(self.species)}" if self.species else ""
        return f"Particles(translations={self.translations}{species})"


def _centred(x: Any, translations: bool) -> Any:
    return x - x.sum(axis=0) / len(x) if translations else x


def _distances(x: np.ndarray) -> np.ndarray:
    """Pair distances, with each particle's distance from the centre on the diagonal."""
    gaps = x[:, None] - x
    squares = (gaps * gaps).sum(axis=2)
    squares.flat[:: len(x) + 1] = (x * x).sum(axis=1)
    return np.sqrt(squares)


def _pairings(
    first: np.ndarray, second: np.ndarray, alike: np.ndarray, tol: float
) -> Iterator[np.ndarray]:
    """Permutations within `alike` that may preserve distances. Each choice prunes the rest."""
    options = alike.sum(axis=1)
    if options.min() == 0:
        return
    i = int(options.argmax())
    if options[i] == 1:
        order = alike.argmax(axis=1)
        if len(set(order.tolist())) == len(order):
            yield order
        return
    for j in np.flatnonzero(alike[i]):
        narrowed = alike & (np.abs(first[i][:, None] - second[j]) <= tol)
        narrowed[i], narrowed[:, j] = False, False
        narrowed[i, j] = True
        yield from _pairings(first, second, narrowed, tol)
