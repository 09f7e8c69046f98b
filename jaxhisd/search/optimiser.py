"""Any optax transformation as a search method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxhisd.problem.layout import Layout
from jaxhisd.problem.problem import Problem
from jaxhisd.search.method import Here, Method


class Optimiser(Method):
    """Feeds the reflected gradient, shaped like x, to an optax `GradientTransformation`."""

    transformation: Any
    layout: Layout
    wants_energy: bool = False

    @classmethod
    def of(cls, transformation: Any, problem: Problem, x: Any, index: int) -> "Optimiser":
        def update(x: Array) -> None:
            unknowns = problem.layout.unflatten(x)
            transformation.update(unknowns, transformation.init(unknowns), unknowns)

        try:
            jax.eval_shape(update, x)
        except TypeError as error:
            if not any(f"'{name}'" in str(error) for name in ("value", "grad", "value_fn")):
                raise
            if index or not problem.system.has_energy:
                raise ValueError(
                    "This optax transformation needs a value that falls, which only an energy at "
                    "index 0 has. Take one without a line search, such as optax.adam, or the "
                    "default method."
                ) from None
            return cls(transformation, problem.layout, True)
        return cls(transformation, problem.layout)

    def init(self, x: Array) -> Any:
        return jax.tree.map(jnp.asarray, self.transformation.init(self.layout.unflatten(x)))

    def step(self, here: Here, state: Any) -> tuple[Array, Any]:
        force = here.force if self.wants_energy else here.reflected_force
        gradient, x = map(self.layout.unflatten, (-force, here.x))
        extras = {}
        if self.wants_energy:
            problem = here.dynamics.problem

            def value_fn(x: PyTree) -> Array:
                return problem.level(self.layout.flatten(x).astype(force.dtype))

            extras = {"value": value_fn(x), "grad": gradient, "value_fn": value_fn}
        updates, new = self.transformation.update(gradient, state, x, **extras)
        new = jax.tree.map(lambda a, old: jnp.asarray(a, old.dtype), new, state)
        return self.layout.flatten(updates), new
