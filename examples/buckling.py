"""Euler's elastica: a column, clamped at its foot, gains a new shape at each load (k - ½)²π²."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxhisd as hs

jax.config.update("jax_enable_x64", True)
LINKS = 19


def energy(angles, load):
    bending = LINKS * jnp.sum(jnp.diff(angles, prepend=0) ** 2) / 2
    return bending + load * jnp.mean(jnp.cos(angles))


column = hs.Energy(energy, symmetry=hs.Symmetry(np.negative))
diagram = hs.follow(column, np.zeros(LINKS), over=(1, 70), bounds=(-3, 3), name="elastica")
for event in diagram.events:
    print(f"{event.kind} point at load {event.parameter:.4f}")
ax = hs.plot.bifurcation(diagram, lambda angles: np.abs(angles).max(), label="largest angle")
ax.set_xlabel("load")
ax.figure.savefig("buckling.png", dpi=120)
