"""Any optax transformation as a search method."""

from typing import Any

from jax import Array

from jaxhisd.search.method import Here, Method
from jaxhisd.systems.layout import Layout


class Optimiser(Method):
    """Feeds the reflected gradient, shaped like x, to an optax `GradientTransformation`."""

    transformation: Any
    layout: Layout

    def init(self, x: Array) -> Any:
        return self.transformation.init(self.layout.unflatten(x))

    def step(self, here: Here, state: Any) -> tuple[Array, Any]:
        gradient, x = map(self.layout.unflatten, (-here.reflected_force, here.x))
        updates, state = self.transformation.update(gradient, state, x)
        return self.layout.flatten(updates), state
