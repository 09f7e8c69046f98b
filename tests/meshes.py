"""Linear elements on [0, 1], with the matrices written out in NumPy."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse


def graded(inner, power=3):
    return np.linspace(0, 1, inner + 2) ** power


def lumped(nodes):
    return (nodes[2:] - nodes[:-2]) / 2


def consistent(nodes):
    beside = np.diff(nodes)[1:-1] / 6
    return sparse.diags_array([beside, 2 / 3 * lumped(nodes), beside], offsets=[-1, 0, 1])


def stiffness(nodes):
    w = 1 / np.diff(nodes)
    return np.diag(w[:-1] + w[1:]) - np.diag(w[1:-1], 1) - np.diag(w[1:-1], -1)


def bratu(nodes):
    def energy(u):
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2 / np.diff(nodes)) / 2 - lumped(nodes) @ jnp.exp(
            u
        )

    return energy


def bratu_hessian(nodes, u):
    return stiffness(nodes) - np.diag(lumped(nodes) * np.exp(u))
