"""A model, as a function of some of the numbers that it is made from."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array

from jaxhisd.problem.system import System

_TRIALS = 0.3713, 0.6129  # of the range


class _Varied(eqx.Module):
    fn: Callable
    places: tuple[tuple[str, int], ...] = eqx.field(static=True)  # among the leaves of fn

    def __call__(self, x: Array, args: dict[str, Any]) -> Array:
        leaves, tree = jax.tree.flatten(self.fn)
        for name, place in self.places:
            leaves[place] = args[name]
        return jax.tree.unflatten(tree, leaves)(x)


def varied(build: Callable[[dict], System], ranges: dict[str, tuple[float, float]]) -> tuple:
    """The model, and the function fn(x, args) to put in it."""
    places = [(name, i) for name, over in ranges.items() for i in _places(build, name, over)]
    system: Any = build(
        {name: low + _TRIALS[0] * (high - low) for name, (low, high) in ranges.items()}
    )
    return system, _Varied(system.fn, tuple(places))


def _places(build: Callable[[dict], System], name: str, over: tuple[float, float]) -> list[int]:
    for end in over:  # the model knows which values it can take
        build({name: end})
    values = [over[0] + part * (over[1] - over[0]) for part in _TRIALS]
    systems: list[Any] = [build({name: value}) for value in values]
    pairs = list(zip(*(jax.tree.leaves(system.fn) for system in systems), strict=True))
    places = [i for i, (a, b) in enumerate(pairs) if type(a) is float and [a, b] == values]
    if not places:
        raise ValueError(f"This model cannot be followed in {name}; write it as FILE.py:NAME.")
    return places
