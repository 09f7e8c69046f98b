"""The time grid of a path."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxhisd.problem.arguments import positive, whole_number
from jaxhisd.problem.layout import is_traced


class Clock(eqx.Module):
    """Step n starts at n·dt, and the last one is cut short to end at `t_end`."""

    dt: Any
    last_dt: Any
    t_end: Any
    steps: Any
    stride: Any  # steps between saved states
    saves: int = eqx.field(static=True)  # after t = 0
    fixed_stride: int | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, dt: Any, t_end: Any, save_every: Any, most: Any, dtype: np.dtype) -> "Clock":
        traced = is_traced((dt, t_end))
        xp: Any = jnp if traced else np
        wide = dtype if traced else np.dtype(float)
        single = traced and dtype == np.float32 or getattr(dt, "dtype", None) == np.float32
        dt, t_end = positive(dt, "dt", wide), positive(t_end, "t_end", wide, zero=True)
        # Rounding in t_end / dt must not add a step of length 1e-17.
        steps = xp.ceil(t_end / dt * (1 - (4e-7 if single else 1e-14)))
        if not traced and steps >= 2**31:
            raise ValueError(
                f"t_end / dt is {steps:.3g} steps, too many to take or to hold in memory with any "
                "save_every; raise dt or lower t_end."
            )
        most = None if most is None else whole_number(most, "steps", 1)
        if most is None and not traced:
            most = int(steps)
        elif most is not None and not traced and most < steps:
            raise ValueError(f"steps is {most} but t_end / dt is {int(steps)}; raise steps.")
        if save_every is None:
            stride, saves = xp.maximum(steps, 1) if most is None else max(most, 1), 1
        elif most is None:
            raise TypeError(
                "dt or t_end is traced, so the length of the path is unknown. Pass "
                "save_every=None, or steps= as an upper bound."
            )
        else:
            stride = whole_number(save_every, "save_every", 1)
            stride = min(stride, max(most, 1))
            saves = -(-most // stride)
        dt, last_dt, t_end = (xp.asarray(t, dtype) for t in (dt, t_end - (steps - 1) * dt, t_end))
        stride = (jnp if is_traced(stride) else np).asarray(stride, np.int32)
        return cls(dt, last_dt, t_end, xp.asarray(steps).astype(np.int32), stride, saves)

    def unrolled(self) -> "Clock":
        """The same grid with loops of fixed length, which reverse differentiation needs."""
        return dataclasses.replace(self, fixed_stride=int(self.stride))

    def times(self) -> Any:
        xp: Any = jnp if is_traced(self) else np
        done = np.arange(self.saves + 1) * self.stride
        return xp.where(done >= self.steps, self.t_end, done.astype(self.dt.dtype) * self.dt)
