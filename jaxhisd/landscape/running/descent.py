"""Steps that follow the flow, for a force too noisy to integrate."""

from typing import Any

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.split import Split
from jaxhisd.search.method import Here
from jaxhisd.search.trust import TrustRegion, damped


class Descent(TrustRegion):
    """Implicit Euler steps of the model's flow, each as long as the model is trusted.

    With an infinite `longest` it is the trust region itself, so one kernel serves for both.
    """

    longest: Any  # of the length, for a step

    def _radius(self, here: Here, trusted: Array) -> Array:
        limit = self.longest * here.dynamics.problem.scales.length
        return xp.minimum(super()._radius(here, trusted), limit)

    def _stiffness(self, newton: Split, radius: Array) -> Array:
        searching = super()._stiffness(newton, radius)
        return xp.where(xp.isinf(self.longest), searching, damped(newton, radius))
