"""Barzilai-Borwein steps along the reflected force."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhisd.linalg.vectors import dot, norm, tiny, unit
from jaxhisd.search.method import Here, Method

_GROW, _FORGET = 1.2, 0.9  # of the longest step so far


class _State(NamedTuple):
    x: Array
    force: Array
    longest: Array


class BarzilaiBorwein(Method):
    """The step |Δx·Δg| / |Δg|² along the reflected force g; `method="barzilai-borwein"`."""

    uses_measured_units: ClassVar[bool] = True

    def init(self, x: Array) -> _State:
        return _State(x, jnp.zeros_like(x), jnp.zeros((), x.dtype))

    def step(self, here: Here, state: _State) -> tuple[Array, _State]:
        force = here.reflected_force
        change = force - state.force
        secant = jnp.abs(dot(here.x - state.x, unit(change))) / (norm(change) + tiny(force))
        cautious = norm(here.force) / (here.modes.scale + tiny(force))
        length = jnp.where(secant > 0, secant * norm(force), cautious)
        # Near an inflection the secant step is unbounded, so steps may only grow by degrees.
        length = jnp.minimum(length, jnp.maximum(here.radius, _GROW * state.longest))
        return length * unit(force), _State(
            here.x, force, jnp.maximum(length, _FORGET * state.longest)
        )
