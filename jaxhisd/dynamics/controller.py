"""The step-size control of `Adaptive`. It is imported on first use, since diffrax is slow to."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp

_LEAST_ULPS = 4  # of the time, that a step must span


class Controller(diffrax.PIDController):
    """Gives up once a step no longer advances the time, as happens at a blow-up."""

    def adapt_step_size(  # type: ignore[override]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, *rest: Any
    ) -> Any:
        # A trial that overflows must shorten the step, but its relative error would be NaN.
        error = jax.tree.map(lambda new, e: jnp.where(jnp.isfinite(new), e, jnp.inf), y1, error)
        y1 = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new), new, old), y1, y0)
        keep, start, end, *others, result = super().adapt_step_size(
            t0, t1, y0, y1, args, error, *rest
        )
        advances = end - start > _LEAST_ULPS * jnp.finfo(jnp.result_type(end)).eps * start
        result = diffrax.RESULTS.where(advances, result, diffrax.RESULTS.dt_min_reached)
        return keep, start, end, *others, result
