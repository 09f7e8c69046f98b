"""One stationary point of a given index, from one start or from each of many."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.curvature.choice import for_approach, for_search, is_light, room_to_climb
from jaxhisd.curvature.slowness import warn_if_slow
from jaxhisd.measure.audit import audit
from jaxhisd.measure.families import cause_of, describe, null_directions
from jaxhisd.measure.structure import with_structure
from jaxhisd.measure.survey import Measured, measure, measure_before, measure_on_host
from jaxhisd.parallel.batch import EagerBatch, with_longer_row
from jaxhisd.parallel.chunking import search_batch
from jaxhisd.parallel.hosts import together
from jaxhisd.parallel.launch import Effort, execute, launch, prepare, run_eagerly, suits_numpy
from jaxhisd.parallel.progress import progress_bar
from jaxhisd.problem.advice import Traits
from jaxhisd.problem.arguments import (
    checked_bounds,
    checked_frame,
    checked_index,
    positive,
    whole_number,
)
from jaxhisd.problem.binding import bind
from jaxhisd.problem.black_box.budget import budgeted, over_budget, own_exceptions, raise_failure
from jaxhisd.problem.evaluation.jaxpr_key import Keyed, is_users, key_of_call
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.evaluation.transfer import on_device
from jaxhisd.problem.layout import in_transformation, is_traced, without_gradient
from jaxhisd.problem.problem import Problem
from jaxhisd.problem.sweeps import Own, bind_batch, with_own
from jaxhisd.problem.warning import warn
from jaxhisd.search.barzilai import BarzilaiBorwein
from jaxhisd.search.bounds import Bounds
from jaxhisd.search.classify import enlarged, reported
from jaxhisd.search.derivative import attach
from jaxhisd.search.fixed import FixedStep
from jaxhisd.search.internal import loop_for
from jaxhisd.search.loop import Loop
from jaxhisd.search.method import Goal, Method
from jaxhisd.search.optimiser import Optimiser
from jaxhisd.search.pool import MANY, Pool
from jaxhisd.search.results import Saddle
from jaxhisd.search.solve import (
    MORE_MODES,
    Outcome,
    Request,
    final_status,
    solve_in_turn,
    solve_one,
    trimmed,
    within_bounds,
)
from jaxhisd.search.status import UNRESOLVED, Status
from jaxhisd.search.trust import TrustRegion
from jaxhisd.search.warm_start import RESERVED_STEPS

METHODS = {"trust-region": TrustRegion, "euler": FixedStep, "barzilai-borwein": BarzilaiBorwein}
_MORE_DIRECTIONS = 8  # beyond the index, that a batch reports
_ASIDE = 0.1  # of the length: a step along a zero mode, from which a multiple root pulls back
_FEW = 4  # searches, which are over before a kernel for them would have been compiled
_JUDGED = Status.SUCCESS, Status.WRONG_INDEX, Status.OUT_OF_BOUNDS
_RECORD_BYTES = 2**28  # for all iterates, unless max_steps is given


@own_settings()
@budgeted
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
    max_calls: int | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
) -> Saddle:
    """Search for a stationary point with `index` unstable directions.

    A failed search raises nothing: check `success`, and read `message`. The call works under
    `jit` and `vmap`; `x`, `energy` and `eigenvalues` can be differentiated with respect to `args`.

    Args:
        system: An energy function, `Energy`, `Field` or `BlackBox`.
        x0: The start: an array of any shape, a pytree of arrays, or a model such as a network.
        index: 0 for a minimum, 1 for a transition state, and so on.
        v0: The directions to climb first, of shape (index, *x0.shape); by default the lowest modes.
            Methods other than the trust region and Euler always climb the lowest modes.
        method: "trust-region" (the default), "euler", "barzilai-borwein", an optax
            `GradientTransformation`, or a `Method`.
        tol: Stop when the force's length is below this. By default the search stops when the
            Newton step is negligible or the force is noise, whatever the units.
        max_steps: The most steps to take: by default 2,000 for the trust region, 1,000,000 for
            Euler and 100,000 for the others.
        args: Parameters, passed on as `fn(x, args)`.
        record: Keep the iterates in `path`: up to `max_steps` if given, or else up to 256 MB.
        max_calls: The most calls of a black box's functions, those of the verdict included.
        bounds: (lower, upper), each a number or shaped like x0. A point outside is no success, so
            the search restarts as after any failure. Its steps may leave the box.

    >>> saddle = hs.find_saddle(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0.9, 0.1], 1)
    >>> bool(saddle.success), round(float(saddle.energy), 4)
    (True, 1.0)
    """
    problem, x = bind(system, x0, args)
    traced = in_transformation() or is_traced((problem, x, v0, tol, max_steps, bounds))
    problem = _knowing_structure(problem, x, method)
    request = _request(problem, x, index, method, tol, max_steps, record, bounds, traced)
    v = None if v0 is None else checked_frame(problem, v0, int(request.index), x.dtype)
    fixed, request, start, v = without_gradient((problem, request, x, v))
    few_steps = isinstance(request.loop.method, TrustRegion)
    effort = Effort.once(problem) if few_steps else Effort.SOME
    eager = _runs_eagerly(problem, request)
    solve = run_eagerly if eager else functools.partial(launch, effort=effort)
    if traced or eager:
        measured = execute(measure, fixed, start)
    else:
        measured = measure_before(
            problem, x, lambda m: [prepare(solve_one, fixed, request, m, v, effort=effort)]
        )
    audit(problem, x, measured=measured)
    outcome = solve(solve_one, fixed, request, measured, v)
    if _misled(request, outcome):
        products = eqx.tree_at(lambda r: r.jacobian, request, request.jacobian.fallback())
        request = eqx.tree_at(lambda r: r.loop.jacobian, products, request.loop.jacobian.fallback())
        outcome = launch(solve_one, fixed, request, measured, v, effort=effort)
    problem = problem.using(measured.scales)
    if not traced:
        outcome = _with_enough_modes(problem, request, jax.device_get(outcome))
        if np.isnan(outcome.verdict.residual) and outcome.counts.steps == 0:
            raise_failure(problem.system)
        _warn_of_family(problem, request, outcome)
        warn_if_slow(problem, request.loop.jacobian, outcome.counts)
    end, verdict = outcome.end.x, outcome.verdict
    if is_traced((problem.system, problem.args, x if problem.system.conserved else ())):
        end, verdict = attach(problem, x, end, verdict, follows=True)
    traits = Traits.of(problem.system, x.dtype, tol is not None, traced)
    outcome = outcome._replace(verdict=verdict)
    return on_device(as_saddle(problem, outcome, problem.to_user(end), traits))


@together()
@own_settings()
@budgeted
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
    max_calls: int | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
) -> Saddle:
    """`find_saddle` from each start along the leading axis of `x0s`, on all cores and devices.

    `v0` is one frame for all, or one for each start. With `args_per_start`, every array in `args`
    has a leading axis of starts too. `progress` forces a bar on or off. The result holds NumPy
    arrays, with at most `index` + 8 directions for each start.

    >>> hs.find_saddles(hs.models.eckhardt(), [[0.5, 1.2], [0.2, -1.0]], 1).success.tolist()
    [True, True]
    """
    problem, xs, sweep = bind_batch(system, x0s, args, args_per_start)
    problem = _knowing_structure(problem, xs[0], method)
    request = _request(
        problem, xs[0], index, method, tol, max_steps, record, bounds, False, len(xs)
    )
    vs = None if v0 is None else checked_frame(problem, v0, int(request.index), xs.dtype, len(xs))
    audit(problem, xs[0], "x0s[0]")
    with (
        own_exceptions(problem.system),
        progress_bar(progress, total=len(xs), unit="search") as bar,
    ):
        outcome, units = _solved(problem, request, (xs, vs, sweep), bar)

    def single(i: int) -> tuple[Problem, Outcome]:
        row, own = jax.tree.map(lambda a: a[i], (outcome, sweep))
        own = with_own(problem, Own(own))
        return own.using(measure_on_host(own, xs[i]).scales), row

    for i in np.flatnonzero(np.isin(outcome.status, UNRESOLVED)):
        own, row = single(int(i))
        row = _with_enough_modes(own, request, row)
        outcome = jax.tree.map(lambda a, b, i=i: with_longer_row(a, i, b), outcome, row)
    degenerate = (outcome.verdict.nullity > 0) & (outcome.status <= Status.WRONG_INDEX)
    if degenerate.any() and not problem.system.is_gradient:
        own, row = single(int(degenerate.argmax()))
        _warn_of_family(own, request, row)
    warn_if_slow(problem, request.loop.jacobian, outcome.counts)
    directions = outcome.verdict.directions[:, : request.index + _MORE_DIRECTIONS]
    outcome = outcome._replace(verdict=outcome.verdict._replace(directions=directions))
    traits = Traits.of(problem.system, xs.dtype, tol is not None)
    return as_saddle(problem, outcome, outcome.end.x * (1 if units is None else units), traits)


def _solved(problem: Problem, request: Request, starts: tuple, bar: Any) -> tuple:
    """A black box ends each search before the next begins, so that a budget buys whole ones."""
    xs, on_host = starts[0], problem.system.on_host
    if _runs_eagerly(problem, request) and (on_host or len(xs) <= _FEW):
        return EagerBatch(solve_in_turn, problem, request)(starts, bar)
    if not on_host:
        return Pool(problem, request, starts).solve(bar)
    row_bytes, effort = request.loop.row_bytes(xs[0]), Effort.of(problem, often=True)
    return search_batch({solve_in_turn: effort}, problem, request, row_bytes, len(xs))(starts, bar)


def _runs_eagerly(problem: Problem, request: Request) -> bool:
    """The steps of any method but the trust region are compiled even then."""
    jacobians = request.loop.jacobian, request.jacobian
    return suits_numpy(problem) and all(is_light(problem, one) for one in jacobians)


def _knowing_structure(problem: Problem, x: Any, method: Any) -> Problem:
    chosen = getattr(method, "dense", None) is not None
    return problem if chosen else with_structure(problem, x)


def _as_method(problem: Problem, method: Any, x: Any, index: int) -> Method:
    if method is None or isinstance(method, str) and method in METHODS:
        return METHODS[method or "trust-region"]()
    if isinstance(method, Method):
        return method
    if hasattr(method, "init") and hasattr(method, "update"):
        return Optimiser.of(method, problem, x, index)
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
    bounds: Any,
    traced: bool,
    starts: int | None = None,
) -> Request:
    index, size = checked_index(problem, index), x.size
    method = _as_method(problem, method, x, index)
    tol = np.zeros((), x.dtype) if tol is None else positive(tol, "tol", x.dtype)
    limit = method.max_steps if max_steps is None else max_steps
    if record or not is_traced(limit):
        limit = min(whole_number(limit, "max_steps", 0), 2**31 - 2)
    affordable = _RECORD_BYTES // (size * x.dtype.itemsize * (starts or 1))
    kept = (limit if max_steps is not None else min(limit, affordable)) + 1 if record else 0
    dense, solves = getattr(method, "dense", None), isinstance(method, TrustRegion)
    stepping, judging = for_search(problem, index, dense, traced, solves)
    few = (starts or 1) < MANY
    room = room_to_climb(problem, stepping, index) if solves and few else index
    restarts = room and method.max_restarts and method.uses_modes
    held = stepping.tracked or size
    opening = min(room + MORE_MODES, held, problem.dimension) if restarts else 0
    kind = loop_for(problem, stepping) if type(method) is TrustRegion and not traced else Loop
    loop = kind(method, stepping, kept, opening)
    if is_users(method) or isinstance(method, Optimiser):
        loop = dataclasses.replace(loop, version=_version(problem, loop, x, room))
    steps = limit.astype(np.int32) if is_traced(limit) else np.asarray(limit, np.int32)
    spare = solves and method.max_restarts and not is_traced(limit) and limit > RESERVED_STEPS
    model = for_approach(problem, stepping, index) if spare and dense is None else None
    approach = None if model is None else Loop(method, model, kept, most_checks=0)
    directions = room + _MORE_DIRECTIONS if starts else size
    corners = () if bounds is None else checked_bounds(problem, bounds)
    box = Bounds(*(corner.astype(x.dtype) for corner in corners)) if corners else None
    return Request(loop, judging, tol, steps, np.int32(index), room, directions, approach, box)


def _version(problem: Problem, loop: Loop, x: Any, rows: int) -> Keyed:
    """Only shapes matter here, so 1 stands for each number that has yet to be measured."""
    one, frame = np.ones((), x.dtype), np.zeros((rows, x.size), x.dtype)
    names = "length", "stiffness", "noise", "relative_noise", "resolution", "spacing"
    problem = problem.with_scales(**dict.fromkeys(names, one))
    goal = Goal(np.zeros_like(frame, shape=x.size), np.int32(0), frame, one, np.True_, one)
    return key_of_call(Loop.method_alone, loop, problem, goal)


def _misled(request: Request, outcome: Outcome) -> bool:
    """Whether the steps failed where the factored matrix is not the Hessian."""
    if request.loop.jacobian.fallback() is None:
        return False
    verdict, unfinished = outcome.verdict, int(outcome.status) in (Status.MAX_STEPS, Status.STALLED)
    return unfinished and not (verdict.converged or verdict.too_few)


def _with_enough_modes(problem: Problem, request: Request, outcome: Outcome) -> Outcome:
    if int(outcome.status) not in UNRESOLVED:
        return outcome
    verdict = enlarged(problem, request.jacobian, outcome.verdict, outcome.end, request.tol)
    status = final_status(verdict, Status.SUCCESS, request.index)
    counts, kept = outcome.counts.plus(0, verdict.products), trimmed(verdict, request.directions)
    outcome = outcome._replace(verdict=kept, status=status, counts=counts)
    return within_bounds(problem, request.bounds, outcome)


def _warn_of_family(problem: Problem, request: Request, outcome: Outcome) -> None:
    """On a continuum of a field's equilibria, a search need not end where the flow would."""
    verdict, x, step = outcome.verdict, np.asarray(outcome.end.x), _ASIDE * problem.scales.length
    if problem.system.is_gradient or not verdict.nullity or outcome.status > Status.WRONG_INDEX:
        return
    modes = np.asarray(problem.from_user(verdict.directions[: verdict.index + verdict.nullity]))
    null = null_directions(problem, x, np.linalg.qr(modes.T)[0].T, int(verdict.index))
    if not len(null):  # a batch keeps too few directions for a much higher index
        return
    aside = Measured(problem.scales, problem.retract(x + step * null[0]), *outcome.counts[1:])
    solve = run_eagerly if _runs_eagerly(problem, request) else launch
    other = solve(solve_one, problem, request, aside, None)
    if other.verdict.nullity and np.linalg.norm(other.end.x - x) > step / 2:
        warn(describe(problem, cause_of(problem, x, null)))


def as_saddle(problem: Problem, outcome: Outcome, x: Any, traits: Traits) -> Saddle:
    path, state, traced = outcome.path, problem.layout.state, is_traced(outcome.status)
    if not traced and over_budget(problem.system):  # a refused call spoils all but a full verdict
        judged = np.isin(outcome.status, _JUDGED)
        status: Any = np.where(judged, outcome.status, np.int32(Status.MAX_CALLS))
        outcome = outcome._replace(status=status)
    if path is not None and not traced:
        used = ~np.isnan(np.asarray(path[..., 0])).reshape(-1, path.shape[-2])
        path = path[..., : used.any(axis=0).sum(), :]
    return Saddle(
        x=state(x),
        success=outcome.status == Status.SUCCESS,
        status=outcome.status if traced or outcome.status.ndim else Status(int(outcome.status)),
        path=None if path is None else state(path),
        _traits=traits,
        **reported(problem, outcome.verdict),
        **outcome.counts._asdict(),
    )
