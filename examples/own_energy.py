"""From an energy of your own to a transition state and a barrier."""

import jax
import jax.numpy as jnp

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)


def energy(x):
    return (x[0] ** 2 - 1) ** 2 + 2 * (x[1] - jnp.sin(x[0])) ** 2 + 0.2 * x[0]


land = hs.explore(energy, [1.0, 1.0])
print(land)
first, second = (point for point in land.points if point.index == 0)
route = land.route(first, second)
print(f"From {first.x} over {route.points[1].x} to {second.x}: barrier {route.barrier:.6f}")
