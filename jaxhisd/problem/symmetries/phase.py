"""The symmetry of a complex state under a change of its overall phase."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.problem.layout import Layout
from jaxhisd.problem.networks import unknowns_of
from jaxhisd.problem.symmetries.group import Freedom, Group, Move, Sample


class Phase(Group):
    """A complex x is the same as exp(iθ) x. Real arrays in a pytree stay as they are.

    >>> hat = hs.Energy(lambda z: jnp.sum((z.real**2 + z.imag**2 - 1) ** 2), symmetry=hs.Phase())
    >>> int(hs.find_saddle(hat, [0.5 + 0.5j], 0).nullity)
    0
    """

    def fit(self, layout: Layout) -> None:
        if not layout.is_complex:
            raise ValueError(
                "Phase needs a complex x0; make it so, as by x0 + 0j. For the sign of a real x, "
                "use hs.Mirror(components=-1)."
            )

    def generators(self, x: PyTree) -> Sequence[PyTree]:
        return [_scaled(x, 1j, 0)]

    def samples(self, x: PyTree, rng: np.random.Generator) -> list[Sample]:
        factor = complex(np.exp(1j * rng.uniform(0.5, 1)))
        return [("a change of phase", lambda y: _scaled(y, factor, 1))]

    def invariants(self, x: PyTree) -> np.ndarray:
        leaves = jax.tree.leaves(x)
        return np.concatenate([np.ravel(abs(a) if np.iscomplexobj(a) else a) for a in leaves])

    def same(self, a: PyTree, b: PyTree, tol: float) -> bool:
        pairs = _pairs(a, b)
        factor = _best_factor(pairs)
        misfits = [np.linalg.norm(v - (factor * u if np.iscomplexobj(u) else u)) for u, v in pairs]
        return bool(np.linalg.norm(misfits) <= tol)

    def moves(self, x: PyTree, target: PyTree, freedom: Freedom) -> Sequence[Move]:
        factor = _best_factor(_pairs(x, target))
        return [lambda y: _scaled(y, factor, 1)]

    def orbit_volume(self, x: PyTree, masses: PyTree, motions: int) -> float:
        weights = [np.sum(m.real * abs(z) ** 2) for z, m in _pairs(x, masses) if np.iscomplexobj(z)]
        return float(2 * np.pi * np.sqrt(sum(weights)))

    def __str__(self) -> str:
        return "Phase()"


def _pairs(a: PyTree, b: PyTree) -> list[tuple]:
    return list(zip(*(jax.tree.leaves(unknowns_of(x)) for x in (a, b)), strict=True))


def _best_factor(pairs: list[tuple]) -> complex:
    overlap = sum(np.vdot(u, v) for u, v in pairs if np.iscomplexobj(u))
    return complex(np.exp(1j * np.angle(overlap)))


def _scaled(x: PyTree, of_complex: complex, of_real: float) -> PyTree:
    def scale(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return leaf * (of_complex if np.iscomplexobj(leaf) else of_real)

    return jax.tree.map(scale, x)
