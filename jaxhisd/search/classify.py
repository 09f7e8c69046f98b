"""The index of a given point."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxhisd.curvature.choice import for_one_more_verdict, is_light, with_fewest_calls
from jaxhisd.curvature.protocol import Jacobian
from jaxhisd.measure.audit import audit
from jaxhisd.measure.structure import with_structure
from jaxhisd.measure.survey import measure
from jaxhisd.parallel.launch import execute, launch
from jaxhisd.problem.binding import bind
from jaxhisd.problem.black_box.budget import budgeted
from jaxhisd.problem.evaluation.settings import own_settings
from jaxhisd.problem.evaluation.transfer import on_device
from jaxhisd.problem.layout import in_transformation, is_traced, without_gradient
from jaxhisd.problem.problem import Problem
from jaxhisd.search.derivative import attach
from jaxhisd.search.results import Spectrum
from jaxhisd.search.status import Status
from jaxhisd.search.verdict import End, Verdict, judge

_MODES, _TRACED_MODES = 8, 24  # to begin with; under jit there is no second try


@own_settings()
@budgeted
def classify(system: Any, x: PyTree, *, args: PyTree = None) -> Spectrum:
    """Measure the index, nullity and leading spectrum at x. Works under `jit` and `vmap`.

    Under `jit`, a large system is examined with products alone, which resolve up to 22 unstable
    and zero modes; otherwise as many as there are.

    >>> int(hs.classify(hs.models.eckhardt(), [0.0, 0.0]).index)
    2
    """
    given, place = bind(system, x, args, "x")
    problem, flat = without_gradient((given, place))
    traced = in_transformation() or is_traced((problem, flat))
    problem = with_structure(problem, flat)
    measured = execute(measure, problem, flat)
    audit(problem, flat, "x", measured)
    problem, flat, tol = problem.using(measured.scales), measured.x, np.zeros((), flat.dtype)
    jacobian = with_fewest_calls(problem, _TRACED_MODES if traced else _MODES)
    end = End(flat, np.zeros(flat.size, flat.dtype), np.zeros((0, flat.size), flat.dtype))
    verdict = _judged(problem, jacobian, end, np.int32(0), tol, True)
    if not is_traced(verdict):
        verdict = enlarged(problem, jacobian, jax.device_get(verdict), end, tol, True)
    if is_traced((given, place)) and not given.system.on_host:
        verdict = attach(given.using(measured.scales), place, flat, verdict, follows=False)[1]
    return on_device(Spectrum(**reported(problem, verdict), converged=verdict.converged))


def _judged(problem: Problem, jacobian: Jacobian, *inputs: Any) -> Verdict:
    return (execute if is_light(problem, jacobian) else launch)(judge, problem, jacobian, *inputs)


def enlarged(
    problem: Problem, last: Jacobian, verdict: Verdict, end: End, tol: Any, lenient: bool = False
) -> Verdict:
    """Judge again with ever more modes, until they converge up to the first stable one."""
    sizes = end.x.size, end.x.itemsize
    while not verdict.converged and verdict.index >= 0:
        if verdict.status == Status.ILL_CONDITIONED:  # products would do no better than a factor
            last = last.fallback() or last
        wider = for_one_more_verdict(last, bool(verdict.too_few), *sizes)
        if wider is None:
            break
        guess = np.nan_to_num(problem.from_user(verdict.directions[: wider.tracked]))
        last, end = wider, end._replace(guess=guess)
        verdict = jax.device_get(_judged(problem, last, end, np.int32(0), tol, lenient))
    return verdict


def reported(problem: Problem, verdict: Verdict) -> dict[str, Any]:
    """The fields that `Saddle` and `Spectrum` share, in the user's shape and less padding."""
    values, count = verdict.eigenvalues, problem.dimension
    known = values.to_concrete_value() if isinstance(values, jax.core.Tracer) else values
    if known is not None:  # as it is under `grad`, but not under `jit` or `vmap`
        count = int((~np.isnan(np.asarray(known)).reshape(-1, values.shape[-1])).any(axis=0).sum())
    return {
        **{name: getattr(verdict, name) for name in ("index", "nullity", "energy", "residual")},
        "eigenvalues": values[..., :count] if problem.system.is_gradient else -values[..., :count],
        "directions": problem.layout.unflatten(verdict.directions[..., :count, :]),
        "conserved": verdict.conserved,
    }
