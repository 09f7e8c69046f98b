"""The interface of symmetries, and those that users declare themselves."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxhisd.systems.layout import Layout

Sample = tuple[str, Callable[[PyTree], PyTree]]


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

    def special_starts(self, x: PyTree) -> list[PyTree]:
        """States like x that the group holds fixed in part. Generic searches rarely reach those."""
        return []

    @property
    def matches(self) -> bool:
        """Whether `invariants` and `same` are defined."""
        return True

    def invariants(self, x: PyTree) -> np.ndarray:
        """Numbers that the group preserves, and that move no further than x does."""
        return np.zeros(1)

    def same(self, a: PyTree, b: PyTree, tol: float) -> bool:
        """Whether some transformation takes a to within `tol` of b."""
        return False

    def __str__(self) -> str:
        return type(self).__name__


class Symmetry(Group):
    """A symmetry of your own. Give a system several symmetries as a list.

    Args:
        maps: Functions x -> x that generate a finite group of distance-preserving maps.
        zero_modes: A JAX function from x to a list of directions, one for each continuous motion.
        same: A function `same(a, b, tol)` that says whether b is a moved copy of a, to within the
            distance `tol`. Without it, copies under a continuous motion are recognised by their
            energy and spectrum.

    >>> even = hs.Energy(lambda x: (x[0] ** 2 - 1) ** 2, symmetry=hs.Symmetry(lambda x: -x))
    >>> hs.explore(even, [0.5]).counts()
    {0: 1, 1: 1}
    """

    maps: tuple[Callable, ...]
    zero_modes: Callable | None
    test: Callable | None

    def __init__(
        self,
        maps: Callable | Sequence[Callable] = (),
        *,
        zero_modes: Callable | None = None,
        same: Callable | None = None,
    ):
        self.maps = tuple(maps) if isinstance(maps, list | tuple) else (maps,)  # type: ignore
        self.zero_modes, self.test = zero_modes, same
        given = [*self.maps, *(fn for fn in (zero_modes, same) if fn is not None)]
        if not given or not all(map(callable, given)):
            raise TypeError("Symmetry needs functions for maps, zero_modes or same.")

    def generators(self, x: PyTree) -> Sequence[PyTree]:
        return () if self.zero_modes is None else list(self.zero_modes(x))

    def samples(self, x: PyTree, rng: np.random.Generator) -> list[Sample]:
        return [(f"maps[{i}]", fn) for i, fn in enumerate(self.maps)]

    @property
    def matches(self) -> bool:
        return self.test is not None

    def same(self, a: PyTree, b: PyTree, tol: float) -> bool:
        return self.test is not None and bool(self.test(a, b, tol))
