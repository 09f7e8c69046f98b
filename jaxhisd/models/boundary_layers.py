"""Carrier's boundary value problem, whose solutions multiply as its layers grow thin."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.models.parameters import positive
from jaxhisd.problem.symmetries.mirrors import Mirror
from jaxhisd.problem.system import Energy

_ROUNDING = 1e-14  # by which a computed node may miss its place


def _lumped_mass(nodes: Any) -> Any:
    """Half of each element on either side of an inner node."""
    return (nodes[2:] - nodes[:-2]) / 2


def _carrier(eps: float, nodes: Array, y: Array) -> Array:
    if y.shape != (len(nodes) - 2,) or jnp.iscomplexobj(y):
        raise ValueError(
            f"This mesh needs a real x of shape ({len(nodes) - 2},), not {y.dtype} of shape "
            f"{y.shape}; give a value for each inner node, or another mesh=."
        )
    parts = nodes[1:-1], nodes[1:] - nodes[:-1], _lumped_mass(nodes)
    s, widths, mass = (part.astype(y.dtype) for part in parts)
    stretch = jnp.sum(jnp.diff(jnp.pad(y, 1)) ** 2 / widths)
    return eps / 2 * stretch + jnp.sum(mass * (y - (1 - s**2) * y**2 - y**3 / 3))


def _nodes(mesh: Any) -> np.ndarray:
    if isinstance(mesh, int | np.integer):
        if mesh < 1:
            raise ValueError(f"mesh must count at least 1 inner node, not {mesh}.")
        return np.linspace(-1, 1, mesh + 2)
    nodes = np.asarray(mesh)
    if nodes.ndim != 1 or len(nodes) < 3 or nodes.dtype.kind not in "iuf":
        raise TypeError("mesh must be a whole number of inner nodes, or a list of 3 or more nodes.")
    nodes = nodes.astype(float)
    if not (np.all(np.diff(nodes) > 0) and np.allclose(nodes[[0, -1]], [-1, 1], 0, _ROUNDING)):
        raise ValueError("The nodes of mesh must rise from -1 to 1; sort them, and add both ends.")
    return nodes


def carrier(eps: float = 0.0025, *, mesh: Any = 400) -> Energy:
    """ε y'' + 2(1 - s²) y + y² = 1 with y(±1) = 0, by linear elements with a lumped mass.

    x holds y at the inner nodes. There are 16 solutions at ε = 0.01 and 36 at 0.0025, counting
    both copies of each one that is not even. The mass is the metric, so eigenvalues are those of
    the equation on any mesh.

    Args:
        mesh: The number of evenly spaced inner nodes, or all the nodes from -1 to 1. The mirror is
            declared if the mesh has it.

    >>> float(hs.models.carrier(1, mesh=[-1, 0, 1]).fn(np.array([3.0])))
    -6.0
    """
    nodes = _nodes(mesh)
    even = np.allclose(nodes, -nodes[::-1], 0, _ROUNDING)
    energy = eqx.Partial(_carrier, positive(eps, "eps"), nodes)
    return Energy(energy, symmetry=Mirror(0) if even else None, metric=_lumped_mass(nodes))
