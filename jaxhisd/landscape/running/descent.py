"""Steps that follow the flow, for a force too noisy to integrate."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxhisd.jacobians.split import Split
from jaxhisd.search.method import Here
from jaxhisd.search.trust import TrustRegion, damped

_LONGEST = 0.5  # of the length


class Descent(TrustRegion):
    """Implicit Euler steps of the model's flow, each as long as the model is trusted."""

    max_restarts: ClassVar[int] = 0

    def _radius(self, here: Here, trusted: Array) -> Array:
        return jnp.minimum(trusted, _LONGEST * here.dynamics.problem.scales.length)

    def _stiffness(self, newton: Split, radius: Array) -> Array:
        return damped(newton, radius)
