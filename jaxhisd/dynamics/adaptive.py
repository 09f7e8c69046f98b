"""Error-controlled integration on diffrax."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.dynamics.equations import Dynamics, State
from jaxhisd.dynamics.schemes import Scheme
from jaxhisd.problem.arguments import positive

_MAX_STEPS = 2**17  # between two outputs


class Adaptive(Scheme):
    """Tsitouras' fifth-order pair with its own step sizes; `dt` only spaces the output.

    A path that blows up, or needs over 131,072 steps between two outputs, is flagged as not finite.

    >>> scheme = hs.Adaptive(rtol=1e-6, atol=1e-6)
    >>> hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.5, t_end=1, scheme=scheme).x.shape
    (3, 2)
    """

    rtol: Any
    atol: Any
    order: ClassVar[int] = 5

    def __init__(self, rtol: float = 1e-6, atol: float = 1e-8):
        self.rtol = positive(rtol, "rtol", np.dtype(float), zero=True)
        self.atol = positive(atol, "atol", np.dtype(float))

    def refined(self) -> "Adaptive":
        return eqx.tree_at(lambda s: (s.rtol, s.atol), self, (self.rtol / 32, self.atol / 32))

    def step(self, dynamics: Dynamics, t: Array, state: State, dt: Array) -> State:
        import diffrax

        from jaxhisd.dynamics.controller import Controller

        dtype = state.x.dtype
        finite = jnp.isfinite(state.x).all() & jnp.isfinite(state.v).all()

        def rate(s: Any, state: State, dynamics: Dynamics) -> State:
            # Restoring first stops a frame that is slightly off from drifting further.
            return dynamics.rate(t + jnp.asarray(s, dtype), dynamics.restore(state))

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            diffrax.Tsit5(),
            t0=jnp.zeros_like(dt),
            t1=jnp.where(finite, dt, 0),
            dt0=None,  # given a first step, diffrax would check its sign by a host callback
            y0=state,
            args=dynamics,
            stepsize_controller=Controller(
                jnp.asarray(self.rtol, dtype), jnp.asarray(self.atol, dtype)
            ),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=16),
            max_steps=_MAX_STEPS,
            throw=False,
        )
        reached = solution.result == diffrax.RESULTS.successful
        assert solution.ys is not None
        return dynamics.restore(State(*(jnp.where(reached, y[0], jnp.nan) for y in solution.ys)))
