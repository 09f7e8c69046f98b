"""Tune a parameter until a barrier has a chosen height, by differentiating through the search."""

import jax
import jax.numpy as jnp
import optax

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)


def energy(x, coupling):
    return (x[0] ** 2 - 1) ** 2 + (x[1] - coupling * x[0] ** 2) ** 2 + x[1] ** 2


def barrier(coupling):
    saddle = hs.find_saddle(energy, [0.1, 0.1], 1, args=coupling)
    minimum = hs.find_saddle(energy, [1.0, 0.0], 0, args=coupling)
    return saddle.energy - minimum.energy


optimiser = optax.sgd(2.0)
slope = jax.jit(jax.grad(lambda coupling: (barrier(coupling) - 0.5) ** 2))
coupling = jnp.array(0.5, float)
state = optimiser.init(coupling)
for _ in range(60):
    updates, state = optimiser.update(slope(coupling), state)
    coupling = optax.apply_updates(coupling, updates)
print(f"coupling {coupling:.6f}; the exact answer is {2**0.5:.6f}")
