"""JAX's settings: the caller's hold for the caller's functions, in whatever thread they run."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jaxtyping import PyTree

from jaxhisd.linalg.vectors import full_precision
from jaxhisd.problem.attributes import WithAttributes

_SHAPING: dict[str, Callable] = {  # these change what a function is traced to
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
}
_MANAGERS: dict[str, Callable] = _SHAPING | {
    "jax_disable_jit": jax.disable_jit,
    "jax_log_compiles": jax.log_compiles,
    "jax_enable_checks": jax.enable_checks,
    "jax_check_tracer_leaks": jax.check_tracer_leaks,
    "jax_explain_cache_misses": jax.explain_cache_misses,
}
# The solvers multiply by masks, broadcast rows, and mark what is unknown with NaN or infinity.
_OWN = {
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
    "jax_debug_nans": False,
    "jax_debug_infs": False,
}
_set_aside: contextvars.ContextVar[dict | None] = contextvars.ContextVar("set_aside", default=None)
_exits: contextvars.ContextVar[contextlib.ExitStack] = contextvars.ContextVar("exits")
_moved = contextvars.ContextVar("moved", default=False)  # from the device that JAX would choose


def _read(names: Any) -> dict[str, Any]:
    return {name: getattr(jax.config, name) for name in names}


@contextlib.contextmanager
def _using(settings: dict[str, Any], aside: dict[str, Any] | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(_set_aside.reset, _set_aside.set(aside))
        for name, value in settings.items():
            if getattr(jax.config, name) != value:
                stack.enter_context(_MANAGERS[name](value))
        yield


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Set the caller's strictness aside while the library's own code runs."""
    with _using(_OWN, _set_aside.get() or _read(_OWN)), contextlib.ExitStack() as exits:
        exits.callback(_exits.reset, _exits.set(exits))
        yield


def move_to(device: Any) -> bool:
    """Make it the default device until the innermost `own_settings` ends, if there is one."""
    exits = _exits.get(None)
    if exits is not None:
        exits.callback(_moved.reset, _moved.set(True))
        exits.enter_context(jax.default_device(device))
    return exits is not None


@contextlib.contextmanager
def callers_device() -> Iterator[None]:
    """Undo `move_to`, for a black box's own functions. They may need the GPU."""
    with jax.default_device(None) if _moved.get() else contextlib.nullcontext():
        yield


def call(fn: Callable, x: PyTree, args: PyTree = None) -> Any:
    """A user's function, under the user's settings."""
    if isinstance(args, WithAttributes) and args.holder is not None:  # a snapshot needs no holder
        args = args.whole()
    with _using(_set_aside.get() or {}, None), full_precision():
        return fn(x) if args is None else fn(x, args)


def shaping_settings() -> tuple:
    """What a cache of traced code must tell apart."""
    return tuple((_read(_SHAPING) | (_set_aside.get() or {})).values())


def carrying_settings(fn: Callable) -> Callable:
    """fn, to be run in any thread under the settings that hold here and now."""
    # As tuples, so that the keys of two equal callbacks are equal.
    settings, aside = tuple(_read(_MANAGERS).items()), tuple((_set_aside.get() or {}).items())

    @functools.wraps(fn)
    def carried(*args: Any) -> Any:
        with _using(dict(settings), dict(aside) or None):
            return fn(*args)

    return carried
