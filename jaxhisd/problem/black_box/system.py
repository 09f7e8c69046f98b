"""Forces computed outside JAX, with Jacobian products by the dimer formula."""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhisd.arrays import as_the_caller, xp
from jaxhisd.arrays.with_numpy import stacked
from jaxhisd.problem.attributes import WithAttributes
from jaxhisd.problem.black_box.calls import Calls
from jaxhisd.problem.black_box.concurrent_calls import ConcurrentCalls
from jaxhisd.problem.black_box.dispatch import Batching, Dispatcher, batch_size
from jaxhisd.problem.black_box.pools import pool_of
from jaxhisd.problem.black_box.precision import callers_precision
from jaxhisd.problem.evaluation.cache_key import split_off_arrays
from jaxhisd.problem.evaluation.callbacks import call_back
from jaxhisd.problem.evaluation.settings import call, callers_device
from jaxhisd.problem.evaluation.transfer import is_key, on_host
from jaxhisd.problem.layout import Layout, as_arrays, require_real
from jaxhisd.problem.spaces.flat import Space
from jaxhisd.problem.symmetries.group import Group
from jaxhisd.problem.system import System, checked_function, flat_like


class _Host:
    """Calls the user's functions, in float64, and keeps their exception whole."""

    dispatches_itself = False  # whether the functions stay here, and use `calls.call` themselves

    def __init__(
        self,
        force: Callable,
        energy: Callable | None,
        sign: int,
        length: float | None,
        calls: Calls,
    ):
        self.fn, self.energy_fn, self.sign, self.length = force, energy, sign, length
        self.calls = calls

    def invoke(self, which: int, state: PyTree, args: PyTree) -> Any:
        """The force's function (0) or the energy's (1)."""
        fn: Any = (self.fn, self.energy_fn)[which]
        if not isinstance(self.calls, ConcurrentCalls):
            with callers_precision(), callers_device():
                return call(fn, state, args)
        if self.dispatches_itself:
            return fn(state) if args is None else fn(state, args)
        kind = _numbers_in(args)
        if isinstance(args, WithAttributes) and args.holder is not None:
            args = args.whole()
        return self.calls.call(which, state, args, kind)

    def force(self, layout: Layout, args: PyTree, x: np.ndarray) -> np.ndarray:
        def compute() -> np.ndarray:
            value = self.invoke(0, layout.state(x.copy()), args)
            self.calls.last_x = layout.state(x.copy())
            what = "The gradient" if self.sign < 0 else "The field"
            return self.sign * np.asarray(flat_like(layout, value, what), dtype=float)

        force = self.calls.force(compute, (x.tobytes(), *_numbers_in(args)), len(x))
        if not np.isfinite(force).all():
            self.calls.note_undefined(x.copy())
        return force

    def energy(self, layout: Layout, free: bool, args: PyTree, x: np.ndarray) -> np.ndarray:
        def compute() -> np.ndarray:
            value = self.invoke(1, layout.state(x), args)
            require_real(value, "energy")
            value = np.asarray(value, dtype=float)
            if value.shape:
                raise ValueError(f"energy must return a scalar, not shape {value.shape}; sum it.")
            return value

        if not free:
            return self.calls.energy(compute)
        defined = np.isfinite(self.force(layout, args, x)).all()
        return compute() if defined else np.array(np.nan)

    def product(
        self, layout: Layout, args: PyTree, x: np.ndarray, v: np.ndarray, spacing: np.ndarray
    ) -> np.ndarray:
        if not v.any():
            return v
        force, h = functools.partial(self.force, layout, args), 1 / np.linalg.norm(v / spacing)
        ahead, behind = self.calls.map(force, [x + h * v, x - h * v])
        return (ahead - behind) / (2 * h)

    def run(
        self, job: Callable, shape: tuple[int, ...], forgive: bool, args: PyTree, *vectors: Array
    ) -> Any:
        """`job(args, *vectors)`, by a callback if traced. With `forgive`, a failure is NaN."""
        dtype = vectors[0].dtype

        def compute(args: PyTree, *values: Any) -> np.ndarray:
            arrays = [np.array(value, dtype=float) for value in values]
            if all(np.isfinite(array).all() for array in arrays):
                if not forgive:
                    return job(args, *arrays).astype(dtype)
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    return job(args, *arrays).astype(dtype)
            return np.full(shape, np.nan, dtype)

        if xp.eager:
            with as_the_caller():
                return compute(on_host(args), *vectors)
        key, numbers = split_off_arrays(args)

        def callback(numbers: PyTree, *values: Any) -> np.ndarray:
            if self.calls.error is None:
                try:
                    return compute(key.filled(numbers), *values)
                except BaseException as error:
                    if not self.calls.catching:
                        raise
                    self.calls.error = error  # NaN from here on ends every loop quickly
            return np.full(shape, np.nan, dtype)

        relayed = functools.partial(self.calls.relay.call, callback)
        return call_back(relayed, jax.ShapeDtypeStruct(shape, dtype), numbers, *vectors)


class BlackBox(System):
    """A system given by NumPy functions, which are called with float64 or complex128 arrays.

    Args:
        gradient: The gradient of the energy, shaped like x. For a complex x it points uphill
            too: ∂E/∂Re x + i ∂E/∂Im x, the conjugate of what `jax.grad` gives.
        energy: The energy. It is only reported; searches do not need it.
        field: In place of `gradient`, the right-hand side of x' = field(x).
        dimer_length: Jacobian products are (F(x + lv) - F(x - lv)) / 2l with this l. By default
            it follows from the measured scales and noise.
        space, symmetry, preconditioner: As for `Energy`, and still written in JAX.
        scale, noise, conserved, metric: As for `Energy` and `Field`.
        failures: Exceptions that mean "no force at this point", from which a search steps back.
            `FloatingPointError`, `LinAlgError` and ASE's `CalculationFailed` always do. Any other
            is taken for a bug and reaches you, as does a failure at the start.
        workers: A number of processes, a `concurrent.futures` executor or a Dask `Client`, on
            which independent calls run at once. By default they run in turn, on your thread.
        batch: True if the functions take states along a leading axis, and return their results
            along it. A number also limits the states in one call.

    >>> box = hs.BlackBox(lambda x: np.array([x[0] ** 3 - x[0], x[1]]))
    >>> bool(hs.find_saddle(box, [0.3, 0.2], 1).success), box.calls > 0
    (True, True)
    """

    _host: _Host = eqx.field(static=True)
    _forgive: bool = eqx.field(static=True)
    on_host: ClassVar[bool] = True
    energy_is_free: ClassVar[bool] = False  # whether it comes with each force

    def __init__(
        self,
        gradient: Callable | None = None,
        *,
        energy: Callable | None = None,
        space: Space | None = None,
        symmetry: Group | Sequence[Group] | None = None,
        preconditioner: Callable | None = None,
        field: Callable | None = None,
        dimer_length: float | None = None,
        scale: PyTree = None,
        noise: PyTree = None,
        conserved: bool = True,
        metric: Any = None,
        failures: type[Exception] | Sequence[type[Exception]] = (),
        workers: Any = None,
        batch: bool | int = False,
    ):
        conserved = conserved and field is not None
        super().__init__(space, symmetry, preconditioner, scale, noise, metric, conserved)
        self._forgive = False
        if (gradient is None) == (field is None) or not (field is None or energy is None):
            raise TypeError("Give BlackBox either a gradient (and its energy) or field=, not both.")
        if dimer_length is not None and not 0 < dimer_length < np.inf:
            raise ValueError(f"dimer_length must be positive, not {dimer_length}.")
        name, fn = ("gradient", gradient) if field is None else ("field", field)
        energy = None if energy is None else checked_function(energy, "energy")
        sign = -1 if field is None else 1
        calls = Calls((FloatingPointError, np.linalg.LinAlgError, *_exception_types(failures)))
        self._host = _Host(checked_function(fn, name), energy, sign, dimer_length, calls)
        size = batch_size(batch)
        batching = Batching(size, _stacked_states, _unstacked_results) if size else None
        self._dispatch(workers, batching)

    def _functions(self, in_worker: bool) -> Sequence:
        return self._host.fn, self._host.energy_fn

    def _dispatch(self, workers: Any, batching: Batching | None) -> None:
        if workers is not None or batching:
            dispatcher = Dispatcher(self._functions, pool_of(workers), batching)
            self._host.calls = ConcurrentCalls(self._host.calls.failures, dispatcher)

    def use_workers(self, workers: Any) -> None:
        """For the command, which is handed a system that has been built."""
        calls = self._host.calls
        batching = calls.dispatcher.batching if isinstance(calls, ConcurrentCalls) else None
        self._dispatch(workers, batching)

    @property
    def calls(self) -> int:
        """At how many states the gradient or field has been computed."""
        return self._host.calls.count

    @property
    def is_gradient(self) -> bool:
        return self._host.sign < 0

    @property
    def has_energy(self) -> bool:
        return self._host.energy_fn is not None

    @property
    def name(self) -> str:
        return getattr(self._host.energy_fn or self._host.fn, "__name__", "black box").strip("_<>")

    @property
    def given_spacing(self) -> float | None:
        return self._host.length

    def forgiving(self) -> "BlackBox":
        return self._changed(_forgive=True)

    def each(self, fn: Callable, rows: Array) -> PyTree:
        if not (xp.eager and len(rows)):
            return xp.map(fn, rows)
        return stacked(self._host.calls.map(fn, list(rows)))

    def energy(self, layout: Layout, x: Array, args: PyTree) -> Array:
        if self._host.energy_fn is None:
            return super().energy(layout, x, args)
        job = functools.partial(self._host.energy, layout, self.energy_is_free)
        return self._host.run(job, (), self._forgive, args, x)

    def _run(self, job: Callable, layout: Layout, args: PyTree, *vectors: Array) -> Array:
        shape = (layout.size,)
        return self._host.run(functools.partial(job, layout), shape, self._forgive, args, *vectors)

    def product(self, layout: Layout, x: Array, args: PyTree, v: Array, spacing: Any) -> Array:
        spacing = xp.asarray(xp.nan if spacing is None else spacing, x.dtype)

        def times(v: Array) -> Array:
            return self._run(self._host.product, layout, args, x, v, spacing)

        return times(v) if v.ndim == 1 else self.each(times, v)

    def evaluate(
        self, layout: Layout, x: Array, args: PyTree, spacing: Any = None
    ) -> tuple[Array, Array]:
        if xp.eager:
            return xp.zeros((), x.dtype), self._run(self._host.force, layout, args, x)
        numbers, rest = eqx.partition(args, eqx.is_array)

        @jax.custom_jvp
        def force(x: Array, numbers: PyTree, spacing: Array) -> Array:
            return self._run(self._host.force, layout, eqx.combine(numbers, rest), x)

        def dimer(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            zero = jax.custom_derivatives.SymbolicZero
            if not all(isinstance(leaf, zero) for leaf in jax.tree.leaves(tangents[1])):
                raise TypeError("A BlackBox has no derivative in args; write the energy in JAX.")
            x, numbers, spacing = primals
            image = self.product(layout, x, eqx.combine(numbers, rest), tangents[0], spacing)
            return force(*primals), image

        force.defjvp(dimer, symbolic_zeros=True)
        spacing = jnp.asarray(jnp.nan if spacing is None else spacing, x.dtype)
        return jnp.zeros((), x.dtype), force(x, numbers, spacing)


def _numbers_in(args: PyTree) -> tuple[bytes, ...]:
    numbers = [a.tobytes() for a in jax.tree.leaves(args) if isinstance(a, np.ndarray)]
    keys = [jax.random.key_data(a).tobytes() for a in jax.tree.leaves(args) if is_key(a)]
    return *numbers, *keys


def _stacked_states(states: list[PyTree]) -> PyTree:
    return jax.tree.map(
        lambda *parts: np.stack(parts) if eqx.is_array(parts[0]) else parts[0], *states
    )


def _unstacked_results(value: PyTree, count: int) -> list[PyTree]:
    if isinstance(value, list) and all(isinstance(row, np.ndarray) for row in value):
        value = np.array(value)
    value = jax.tree.map(np.array, as_arrays(value, "A batch's result"))
    shapes = [leaf.shape for leaf in jax.tree.leaves(value)]
    if any(shape[:1] != (count,) for shape in shapes):
        raise ValueError(
            f"With batch, a function must return a result for each of its {count} state(s) along "
            f"the leading axis, not shape {', '.join(map(str, shapes))}."
        )
    return [jax.tree.map(operator.itemgetter(i), value) for i in range(count)]


def _exception_types(given: Any) -> tuple[type[Exception], ...]:
    kinds = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"failures must be exception classes, such as RuntimeError, not {given!r}.")
    return kinds
