"""A jitted function with options for the compiler."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import subjaxprs


def primitives(jaxpr: Any) -> Iterator[str]:
    yield from (eqn.primitive.name for eqn in jaxpr.eqns)
    for inner in subjaxprs(jaxpr):
        yield from primitives(inner)


class Code:
    """JAX keeps compiled code for as long as its function lives, so give each a new function."""

    def __init__(self, fn: Callable, options: tuple):
        self.call = jax.jit(fn, compiler_options=dict(options) or None)
        self.options, self._fn, self._examined = dict(options), fn, not options

    def safe_for(self, *inputs: Any) -> Any:
        """An FFT waits for XLA's other threads, so JAX 0.11 hangs once each of them holds one."""
        if not self._examined and "fft" in primitives(self.call.trace(*inputs).jaxpr.jaxpr):
            self.options["xla_cpu_multi_thread_eigen"] = False
            self.call = jax.jit(self._fn, compiler_options=self.options)
        self._examined = True
        return self.call
