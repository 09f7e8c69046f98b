"""What a space, a metric and a symmetry do to a force, in the form that `call_jax` takes."""

import functools
from typing import Any

import jax
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.problem.layout import Layout
from jaxhisd.problem.metric import Metric
from jaxhisd.problem.spaces.flat import Space
from jaxhisd.problem.system import flat_like


def constrain(
    space: Space, metric: Metric | None, layout: Layout, is_gradient: bool, *arrays: Any
) -> Array:
    """The force made tangent, and a field's divided by its mass. x and it are in the units."""
    units, x, force = arrays
    scale = 1 if units is None else units
    if is_gradient:
        return space.project(layout, x * scale, force, units)
    # A field on a space is by definition its projection in the user's own units.
    tangent = functools.partial(space.project, layout, x * scale)
    rate = tangent(force * scale)
    if metric is not None:
        rate = metric.solve(rate, tangent if space.curved else None)
    return rate / scale


def constrain_change(*inputs: Any) -> Array:
    """The derivative of `constrain`, where x changes by v and the force by `change`."""
    *fixed, x, force, v, change = inputs

    def derivative(v: Array, change: Array) -> Array:
        return jax.jvp(functools.partial(constrain, *fixed), (x, force), (v, change))[1]

    return derivative(v, change) if v.ndim == 1 else jax.vmap(derivative)(v, change)


def velocity(
    space: Space, layout: Layout, mass: Metric, units: Array | None, state: Array, force: Array
) -> Array:
    tangent = functools.partial(space.project, layout, state, units=units)
    return mass.solve(force, tangent if space.curved else None)


def generators(symmetry: tuple, layout: Layout, x: Array) -> list[Array]:
    state = layout.state(x)
    modes = [mode for group in symmetry for mode in group.generators(state)]
    return [xp.asarray(flat_like(layout, mode, "Each zero mode"), x.dtype) for mode in modes]


def turning(space: Space, layout: Layout, x: Array, v: Array) -> Array:
    """The change in the gradients of the constraints, when x changes by v."""

    def normals(x: Array) -> Array | None:
        rows = space.normals(layout, x)
        return space.global_normals(layout, x) if rows is None else rows

    return jax.jvp(normals, (x,), (v,))[1]
