"""Carrying JAX's settings into other threads, which do not see a `with` block of the caller."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

_MANAGERS: dict[str, Callable] = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_default_device": jax.default_device,
    "jax_default_prng_impl": jax.default_prng_impl,
    "jax_threefry_partitionable": jax.threefry_partitionable,
    "jax_legacy_prng_key": jax.legacy_prng_key,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
    "jax_debug_nans": jax.debug_nans,
    "jax_debug_infs": jax.debug_infs,
    "jax_disable_jit": jax.disable_jit,
    "jax_log_compiles": jax.log_compiles,
    "jax_enable_checks": jax.enable_checks,
    "jax_check_tracer_leaks": jax.check_tracer_leaks,
    "jax_explain_cache_misses": jax.explain_cache_misses,
}


def carrying_settings(fn: Callable) -> Callable:
    """fn, to be run in any thread under the settings that hold here and now."""
    settings = {name: getattr(jax.config, name) for name in _MANAGERS}

    @functools.wraps(fn)
    def carried(*args: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                if getattr(jax.config, name) != value:
                    stack.enter_context(_MANAGERS[name](value))
            return fn(*args)

    return carried
