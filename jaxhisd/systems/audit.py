"""Testing that a system has the symmetry declared for it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.linalg.vectors import eps, has_float64, norm
from jaxhisd.systems.problem import Problem, run, sample
from jaxhisd.systems.symmetry import Symmetry
from jaxhisd.systems.system import flat_like


def audit_symmetry(problem: Problem, x0: np.ndarray) -> None:
    """Raise unless the force commutes with sample transformations, at a generic point near x0."""
    layout, rng = problem.layout, np.random.default_rng(0)
    if not problem.system.symmetry:
        return

    def force_at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, _, forces = sample(problem, x[None].astype(x0.dtype))
        return points[0].astype(float), forces[0].astype(float)

    spread = 0.03 * (x0.std() or np.abs(x0).max() or 1.0)
    x, force = force_at(x0 + spread * rng.normal(size=x0.shape))
    size = np.linalg.norm(force)
    if not 0 < size < np.inf:
        return  # the search itself reports a bad start
    allowed = 1e-3 if problem.is_black_box else max(1e-7, 100 * eps(x0) ** 0.75)
    nudge = 1e-5 * np.linalg.norm(x) / size
    for group in problem.system.symmetry:
        for name, transform in group.samples(layout.unflatten(x), rng):
            image, ahead, behind = (
                np.asarray(flat_like(layout, transform(layout.unflatten(y)), name), dtype=float)
                for y in (x, x + nudge * force, x - nudge * force)
            )
            misfit = np.linalg.norm(force_at(image)[1] - (ahead - behind) / (2 * nudge)) / size
            # A map written with jax.numpy may have computed in float32.
            if not misfit <= allowed + (not has_float64()) * 0.03:
                raise ValueError(
                    f"The system does not have the symmetry {group}: {name} changes the force by "
                    f"{misfit:.2g} of its size. Remove the symmetry, or correct the system."
                )
    if any(isinstance(g, Symmetry) and g.zero_modes for g in problem.system.symmetry):
        misfit = np.max(run(_commutators, problem, x.astype(x0.dtype)))
        if not misfit <= max(allowed, 1e-6):
            raise ValueError(
                "The system does not have the symmetry Symmetry(zero_modes=...): moving along a "
                f"mode changes the force by {misfit:.2g} of its scale. Correct or remove the mode."
            )


@eqx.filter_jit
def _commutators(problem: Problem, x: Array) -> Array:
    """How far each of the user's zero modes is from commuting with the force."""
    own = tuple(group for group in problem.system.symmetry if isinstance(group, Symmetry))
    problem = eqx.tree_at(lambda p: p.system.symmetry, problem, own)
    force, product = jax.linearize(problem.force, x)
    modes, turned = jax.jvp(lambda y: jnp.stack(problem.generators(y)), (x,), (force,))
    scale = norm(product(force)) / norm(force) + norm(force) / norm(x)
    if problem.system.is_gradient:  # an energy need only be level along the mode
        return jnp.abs(jnp.sum(modes * force, axis=1)) / (norm(force) * jnp.max(norm(modes)))
    return norm(jax.vmap(product)(modes) - turned) / (scale * jnp.max(norm(modes)))
