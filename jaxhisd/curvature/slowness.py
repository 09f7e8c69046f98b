"""Telling the user when a preconditioner would pay."""

from typing import Any

import numpy as np

from jaxhisd.curvature.products import Products
from jaxhisd.curvature.protocol import Jacobian
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.warning import warn

_STIFF = 500  # products for each step; with a good preconditioner it takes a few dozen
_LONG = 1e8  # products times unknowns, which is some seconds of work


def warn_if_slow(problem: Problem, jacobian: Jacobian, counts: Any) -> bool:
    """Whether it warned. The counts are those of one search or of several."""
    if not isinstance(jacobian, Products) or problem.is_aided:
        return False
    products, steps = np.sum(counts.products, dtype=float), np.sum(counts.steps + 1)
    slow = products > _STIFF * steps and products * problem.layout.size > _LONG
    if slow:
        warn(
            f"Each step took about {products / steps:.0f} Jacobian products: the system is stiff, "
            "and has no sparse factor or Fourier symbol here. A preconditioner would help; on a "
            "periodic grid, pass preconditioner=hs.Fourier()."
        )
    return bool(slow)
