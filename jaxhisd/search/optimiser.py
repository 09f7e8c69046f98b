"""Any optax transformation as a search method."""

from typing import Any

from jax import Array

from jaxhisd.search.method import Goal, Here, Method
from jaxhisd.systems.problem import Problem


class Optimiser(Method):
    """Feeds the reflected gradient, shaped like x, to an optax `GradientTransformation`."""

    transformation: Any

    def init(self, x: Any) -> Any:
        return self.transformation.init(x)

    def _start(self, problem: Problem, goal: Goal, modes: Any) -> Any:
        return self.init(problem.layout.unflatten(goal.x0))

    def step(self, here: Here, state: Any) -> tuple[Array, Any]:
        layout = here._local.problem.layout
        gradient, x = layout.unflatten(-here.reflected_force), layout.unflatten(here.x)
        updates, state = self.transformation.update(gradient, state, x)
        return layout.flatten(updates), state
