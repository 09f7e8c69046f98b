"""One stationary point of a given index, from one start or from each of many."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.dynamics.modes import prefers_dense
from jaxhisd.dynamics.tracking import GUARDS
from jaxhisd.search.barzilai import BarzilaiBorwein
from jaxhisd.search.classify import enlarged, reported, without_gradient
from jaxhisd.search.derivative import attach
from jaxhisd.search.fixed import FixedStep
from jaxhisd.search.kernels import search_batch, search_kernel
from jaxhisd.search.loop import Loop
from jaxhisd.search.method import Method
from jaxhisd.search.optimiser import Optimiser
from jaxhisd.search.results import Saddle
from jaxhisd.search.solve import Outcome, Request, final_status, solve_many
from jaxhisd.search.status import Status
from jaxhisd.search.trust import TrustRegion
from jaxhisd.search.verdict import FIELD_SPARES
from jaxhisd.systems.arguments import checked_frame, checked_index, positive, whole_number
from jaxhisd.systems.binding import audit, bind
from jaxhisd.systems.blackbox import own_exceptions
from jaxhisd.systems.layout import in_transformation, is_traced
from jaxhisd.systems.problem import Problem, run
from jaxhisd.systems.sweeps import bind_batch, with_args

METHODS = {"trust-region": TrustRegion, "euler": FixedStep, "barzilai-borwein": BarzilaiBorwein}
_RECORD_BYTES = 2**28  # for all iterates, unless max_steps is given


def find_saddle(
    system: Any,
    x0: PyTree,
    index: int,
    *,
    v0: PyTree = None,
    method: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    args: PyTree = None,
    record: bool = False,
) -> Saddle:
    """Search for a stationary point with `index` unstable directions.

    A failed search raises nothing: check `success`, and read `message`. The call works under
    `jit` and `vmap`, and `x` and `energy` can be differentiated with respect to `args`.

    Args:
        system: An energy function, `Energy`, `Field` or `BlackBox`.
        x0: The start: an array of any shape, or a pytree of arrays.
        index: 0 for a minimum, 1 for a transition state, and so on.
        v0: The directions to climb first, of shape (index, *x0.shape); by default the lowest modes.
            Methods other than the trust region and Euler always climb the lowest modes.
        method: "trust-region" (the default), "euler", "barzilai-borwein", an optax
            `GradientTransformation`, or a `Method`.
        tol: Stop when the force's length is below this. By default the search stops when the
            Newton step is near rounding, whatever the units.
        max_steps: The most steps to take: by default 2,000 for the trust region, 1,000,000 for
            Euler and 100,000 for the others.
        args: Parameters, passed on as `fn(x, args)`.
        record: Keep the iterates in `path`: up to `max_steps` if given, or else up to 256 MB.

    >>> saddle = hs.find_saddle(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0.9, 0.1], 1)
    >>> bool(saddle.success), round(float(saddle.energy), 4)
    (True, 1.0)
    """
    problem, x = bind(system, x0, args)
    traced = in_transformation() or is_traced((problem, x, v0, tol, max_steps))
    request = _request(problem, x, index, method, tol, max_steps, record, traced)
    v = None if v0 is None else checked_frame(problem, v0, request.index, x.dtype)
    audit(problem, x)
    fixed, request, x, v = without_gradient((problem, request, x, v))
    outcome = run(search_kernel(problem), fixed, request, x, v)
    if not traced:
        outcome = _with_enough_modes(problem, request, outcome, x)
    if is_traced(problem):
        verdict = outcome.verdict
        end, values = attach(problem, outcome.x, verdict.values, verdict.basis)
        energy = verdict.energy if problem.is_black_box else problem.energy(end)
        outcome = outcome._replace(x=end, verdict=verdict._replace(values=values, energy=energy))
    return _saddle(problem, outcome)


def find_saddles(
    system: Any,
    x0s: PyTree,
    index: int,
    *,
    v0: PyTree = None,
    method: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    args: PyTree = None,
    record: bool = False,
    args_per_start: bool = False,
    progress: bool | None = None,
) -> Saddle:
    """`find_saddle` from each start along the leading axis of `x0s`, on all cores and devices.

    `v0` is one frame for all, or one for each start. With `args_per_start`, every array in `args`
    has a leading axis of starts too. `progress` forces a bar on or off. The result holds NumPy
    arrays, with at most `index` + 8 directions for each start.

    >>> hs.find_saddles(hs.models.eckhardt(), [[0.5, 1.2], [0.2, -1.0]], 1).success.tolist()
    [True, True]
    """
    problem, xs, sweep = bind_batch(system, x0s, args, args_per_start)
    request = _request(problem, xs[0], index, method, tol, max_steps, record, False, len(xs))
    vs = None if v0 is None else checked_frame(problem, v0, request.index, xs.dtype, len(xs))
    batch = search_batch(solve_many, problem, request, request.loop, xs[0], len(xs))
    with own_exceptions(problem.system):
        outcome = batch((xs, vs, sweep), progress)
    for i in np.flatnonzero(outcome.verdict.too_few & (outcome.status == Status.SPECTRUM)):
        row, own = jax.tree.map(lambda a, i=i: a[i], (outcome, sweep))
        row = _with_enough_modes(with_args(problem, own), request, row, xs[i])
        outcome = jax.tree.map(lambda a, b, i=i: _with_row(a, i, b), outcome, row)
    return _saddle(problem, outcome)


def _as_method(method: Any) -> Method:
    if method is None or isinstance(method, str) and method in METHODS:
        return METHODS[method or "trust-region"]()
    if isinstance(method, Method):
        return method
    if hasattr(method, "init") and hasattr(method, "update"):
        return Optimiser(method)
    raise (ValueError if isinstance(method, str) else TypeError)(
        f"method must be one of {', '.join(map(repr, METHODS))}, an optax transformation, or a "
        f"Method such as hs.FixedStep(dt), not {method!r}."
    )


def _request(
    problem: Problem,
    x: Any,
    index: Any,
    method: Any,
    tol: Any,
    max_steps: Any,
    record: bool,
    traced: bool,
    starts: int | None = None,
) -> Request:
    index, method, size = checked_index(problem, index), _as_method(method), x.size
    tol = np.zeros((), x.dtype) if tol is None else positive(tol, "tol", x.dtype)
    limit = method.max_steps if max_steps is None else max_steps
    if record or not is_traced(limit):
        limit = min(whole_number(limit, "max_steps", 0), 2**31 - 2)
    kept = (
        limit
        if max_steps is not None
        else min(limit, _RECORD_BYTES // (size * x.dtype.itemsize * (starts or 1)))
    )
    dense = getattr(method, "dense", None)
    if dense is None:
        dense = prefers_dense(problem) or 8 * index > size
    block = None if dense else index + GUARDS + 2
    spares = 0 if problem.system.is_gradient else 2 * FIELD_SPARES
    # Under jit the verdict cannot ask for more modes later, so it starts with more.
    room = None if block is None else block + 10 * traced + spares
    directions = size if starts is None else index + 8
    opening = min(index + 3, problem.dimension) if index and method._restarts else 0
    loop = Loop(method, block, record=kept + 1 if record else 0, opening=opening)
    steps = limit.astype(np.int32) if is_traced(limit) else np.asarray(limit, np.int32)
    return Request(loop, tol, steps, index, room, directions)


def _with_enough_modes(problem: Problem, request: Request, outcome: Outcome, x0: Any) -> Outcome:
    if not outcome.verdict.too_few or outcome.status != Status.SPECTRUM:
        return outcome
    verdict = enlarged(problem, outcome.verdict, outcome.x, x0, request.tol)
    verdict = verdict._replace(basis=verdict.basis[: request.directions])
    counts = outcome.counts._replace(products=outcome.counts.products + verdict.products)
    status = final_status(verdict, Status.SUCCESS, request.index)
    return outcome._replace(verdict=verdict, status=status, counts=counts)


def _with_row(whole: np.ndarray, i: int, row: Any) -> np.ndarray:
    """Set a row that may be longer than the others, which are then padded with NaN."""
    if np.ndim(row) and len(row) > whole.shape[1]:
        growth = [(0, 0), (0, len(row) - whole.shape[1])] + [(0, 0)] * (whole.ndim - 2)
        whole = np.pad(whole, growth, constant_values=np.nan)
    whole[(i, slice(len(row))) if np.ndim(row) else i] = row
    return whole


def _saddle(problem: Problem, outcome: Outcome) -> Saddle:
    verdict, path, unflatten = outcome.verdict, outcome.path, problem.layout.unflatten
    eigenvalues, directions = reported(problem, verdict.values, verdict.basis)
    traced = is_traced(outcome.status)
    if path is not None and not traced:
        used = ~np.isnan(np.asarray(path[..., 0])).reshape(-1, path.shape[-2])
        path = path[..., : used.any(axis=0).sum(), :]
    return Saddle(
        x=unflatten(outcome.x),
        success=outcome.status == Status.SUCCESS,
        status=outcome.status if traced or outcome.status.ndim else Status(int(outcome.status)),
        energy=verdict.energy,
        index=verdict.index,
        nullity=verdict.nullity,
        eigenvalues=eigenvalues,
        directions=directions,
        residual=verdict.residual,
        steps=outcome.counts.steps,
        gradients=outcome.counts.gradients,
        products=outcome.counts.products,
        path=None if path is None else unflatten(path),
    )
