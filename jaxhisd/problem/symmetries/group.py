"""The interface of symmetries, and those that users declare themselves."""

import enum
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.problem.layout import Layout

Move = Callable[[PyTree], PyTree]
Sample = tuple[str, Move]

SLIGHT = 0.05  # of a pattern: a grid that deforms a moved copy by more has broken the symmetry


class Freedom(enum.IntEnum):
    """The motions that may bring one state near another. Each includes those before it."""

    RIGID = 0  # continuous ones, and taking a periodic image
    RELABEL = 1  # exchanging like particles
    ANY = 2  # those that lead to another place, such as the next site of a lattice


class SmoothSample(NamedTuple):
    """A linear transformation that commutes with the force only at states the grid resolves."""

    name: str
    transform: Callable[[np.ndarray], np.ndarray]
    state: np.ndarray
    window: np.ndarray  # the weight of each force in the comparison


class Group(eqx.Module):
    """A symmetry: its zero modes, and its test of "the same point". x is in the user's shape."""

    state: ClassVar[str] = "vector"

    def fit(self, layout: Layout) -> None:
        """Raise if the symmetry cannot act on such an x."""

    def unit_axes(self, ndim: int) -> tuple[int, ...]:
        """The axes of x whose coordinates it mixes, so that they have one unit."""
        return ()

    def generators(self, x: PyTree) -> Sequence[PyTree]:
        """Tangents of the continuous motions at x, in JAX. They may be dependent or zero."""
        return ()

    def samples(self, x: PyTree, rng: np.random.Generator) -> list[Sample]:
        """Some named transformations, with which the claim is tested."""
        return []

    def smooth_samples(self, x: PyTree, rng: np.random.Generator) -> list[SmoothSample]:
        """The same for motions that hold only roughly, with states of the size of x."""
        return []

    def special_starts(self, x: PyTree) -> list[PyTree]:
        """States like x that the group holds fixed in part. Generic searches rarely reach those."""
        return []

    @property
    def finite_maps(self) -> tuple[Callable, ...]:
        """Maps whose products give copies of a point, beyond those that `same` knows."""
        return ()

    @property
    def countable(self) -> bool:
        """Whether a point has finitely many images, and their number can be told."""
        return False

    @property
    def approximate(self) -> bool:
        """Whether a grid may break the continuous motions slightly."""
        return False

    def slack(self, x: PyTree) -> float:
        """How far such a grid may deform a moved copy of x."""
        return 0.0

    @property
    def matches(self) -> bool:
        """Whether `invariants` and `same` are defined."""
        return True

    def invariants(self, x: PyTree) -> np.ndarray:
        """Numbers that the group preserves, and that move no further than x does."""
        return np.zeros(1)

    def rigid_invariants(self, x: PyTree) -> np.ndarray:
        """The same for its continuous motions alone, which tell more states apart."""
        return self.invariants(x)

    def same(self, a: PyTree, b: PyTree, tol: float) -> bool:
        """Whether some transformation takes a to within `tol` of b."""
        return False

    def moves(self, x: PyTree, target: PyTree, freedom: Freedom) -> Sequence[Move]:
        """Exact transformations, of which one brings x about as near to the target as any."""
        return ()

    def orbit_volume(self, x: PyTree, masses: PyTree, motions: int) -> float | None:
        """That of x's images under the continuous motions, in mass-weighted lengths.

        None if it cannot be told. `masses` are shaped like x, and `motions` is its dimension.
        """
        return None

    def __str__(self) -> str:
        return type(self).__name__


class Symmetry(Group):
    """A symmetry of your own. Give a system several symmetries as a list.

    Args:
        maps: Functions x -> x that generate a finite group of distance-preserving maps.
        zero_modes: A JAX function from x to a list of directions, one for each continuous motion.
        same: A function `same(a, b, tol)` that says whether b is a moved copy of a, to within the
            distance `tol`. Without it, a copy under a continuous motion is recognised by
            following the zero modes to it, which is slower.
        approximate: True if a grid or mesh breaks the continuous motions of an energy slightly.
            The small force that is left along them is then accepted, and shows in `residual`.

    >>> even = hs.Energy(lambda x: (x[0] ** 2 - 1) ** 2, symmetry=hs.Symmetry(lambda x: -x))
    >>> hs.explore(even, [0.5]).counts()
    {0: 1, 1: 1}
    """

    maps: tuple[Callable, ...]
    zero_modes: Callable | None
    test: Callable | None
    rough: bool = eqx.field(static=True)

    def __init__(
        self,
        maps: Callable | Sequence[Callable] = (),
        *,
        zero_modes: Callable | None = None,
        same: Callable | None = None,
        approximate: bool = False,
    ):
        self.maps = tuple(maps) if isinstance(maps, list | tuple) else (maps,)  # type: ignore
        self.zero_modes, self.test, self.rough = zero_modes, same, bool(approximate)
        given = [*self.maps, *(fn for fn in (zero_modes, same) if fn is not None)]
        if not given or not all(map(callable, given)):
            raise TypeError("Symmetry needs functions for maps, zero_modes or same.")
        if approximate and zero_modes is None:
            raise TypeError("approximate applies to continuous motions; give their zero_modes.")

    def generators(self, x: PyTree) -> Sequence[PyTree]:
        return () if self.zero_modes is None else list(self.zero_modes(x))

    def samples(self, x: PyTree, rng: np.random.Generator) -> list[Sample]:
        return [(f"maps[{i}]", fn) for i, fn in enumerate(self.maps)]

    @property
    def finite_maps(self) -> tuple[Callable, ...]:
        return self.maps

    @property
    def countable(self) -> bool:
        return self.zero_modes is None and self.test is None

    @property
    def approximate(self) -> bool:
        return self.rough

    def slack(self, x: PyTree) -> float:
        if not self.rough:
            return 0.0
        leaves = filter(eqx.is_inexact_array, jax.tree.leaves(x))
        return SLIGHT * sum(leaf.size * float(np.var(leaf)) for leaf in leaves) ** 0.5

    @property
    def matches(self) -> bool:
        return self.test is not None

    def same(self, a: PyTree, b: PyTree, tol: float) -> bool:
        return self.test is not None and bool(self.test(a, b, tol))

    def __str__(self) -> str:
        return "Symmetry(approximate=True)" if self.rough else "Symmetry"
