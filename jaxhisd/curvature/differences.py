"""An energy's Hessian from one call for each mode, with the error of each eigenvalue.

A model's modes give the directions, and its eigenvalues the length of each step. What the measured
matrix lacks in symmetry gives the noise. One more call, to the other side, tests that the force is
linear. Where noise leaves a sign in doubt, that mode is measured again over a longer way.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.split import SIGMAS
from jaxhisd.linalg.eigen import Modes
from jaxhisd.linalg.vectors import dot, eps, norm, tiny
from jaxhisd.problem.chart import Charted
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem

LONGEST = 0.25  # of the length, for a one-sided difference
_BOND, _BIAS = 5, 0.1  # the shortest bond, in lengths; the part of an eigenvalue that it may add
_COARSE = 5e-3  # of the length: steps above this are as long as they are because of real noise
PAST = 2.5  # Newton steps, so that the test lands well beyond the zero
_SHORTER = 3  # the test's step, or the first long one, is this much shorter than the other
LINEAR = 0.3  # the force's change may miss its prediction by this part
_ALIKE = 0.6  # two slopes of one mode may differ by this part; a triple root's do by 8/9
_STIFFER = 4  # a mode this much stiffer than another follows it along a curved valley
_REPEATS = 4  # of the longest step, which halve its error
_ROUNDS = 2  # of longer steps; each can turn the soft modes, and so raise a new doubt


class MeasuredHessian(NamedTuple):
    """Measured modes, whose `errors` are those of the eigenvalues."""

    modes: Modes
    seen: Array  # for each mode, the distance over which the force follows it; 0 if it does not
    noise: Array  # in one component of the force, with the bending over a step


def force_noise(here: Local, modes: Modes) -> Array:
    """That of one component, as measured at the start."""
    scales = here.problem.scales
    change = scales.length * xp.fmin(modes.scale, scales.stiffness)
    return scales.relative_noise * change / len(here.x) ** 0.5


def shortest_step(here: Local) -> Array:
    """At this step a one-sided difference errs as much from noise as from bending."""
    problem, length = here.problem, here.problem.scales.length
    relative_noise = problem.scales.relative_noise + eps(here.x) * norm(here.x) / length
    return xp.maximum(2 * xp.sqrt(relative_noise) * length, problem.shortest_step)


def probe_step(here: Local) -> Array:
    """Longer than the best for a stiff mode, since the probes are after soft ones."""
    return 3 * shortest_step(here)


def is_coarse(here: Local) -> Array:
    return shortest_step(here) > _COARSE * here.problem.scales.length


def is_lengthened(here: Local) -> Array:
    """Whether noise has made the steps much longer than the system's own."""
    return shortest_step(here) > _SHORTER * here.problem.shortest_step


def is_noisy(problem: Problem) -> bool:
    """The same for host code, wherever the search may be."""
    noise_length = 2 * problem.scales.relative_noise**0.5
    return bool(max(noise_length, problem.shortest_step / problem.scales.length) > _COARSE)


def steps_along(here: Local, modes: Modes) -> Array:
    """Longer along a softer mode, which gives less force to measure."""
    sizes, shortest = xp.abs(modes.values), shortest_step(here)
    typical = xp.sum(sizes * modes.valid) / xp.maximum(modes.count, 1)
    softness = xp.nan_to_num(typical / xp.maximum(sizes, typical * 1e-3), nan=1)
    longest = longest_steps(here, sizes / xp.maximum(modes.scale, tiny(sizes)))
    return xp.maximum(xp.minimum(shortest * xp.sqrt(softness), longest), shortest)


def longest_steps(here: Local, softness: Array) -> Array:
    """For one-sided differences along modes whose eigenvalues are these parts of the largest."""
    problem, length = here.problem, here.problem.scales.length
    if isinstance(problem, Charted) or not problem.system.has_model:
        return xp.full_like(softness, LONGEST * length)
    # A straight step h turns a bond of length r, and its stretching adds h² / 2r² to the softness.
    return length * xp.minimum(_BOND * xp.sqrt(2 * _BIAS * softness), LONGEST)


def force_at(here: Local, step: Array) -> Array:
    return here.project(here.problem.force(here.problem.retract(here.x + step)))


def slope(here: Local, v: Array, step: Array) -> tuple[Array, Array]:
    """A v, from the other side if the force is undefined on this one; and the calls spent."""

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        signed = xp.where(last[1] == 0, step, -step)
        return (here.force - force_at(here, signed * v)) / signed, last[1] + 1

    def wanted(last: tuple[Array, Array]) -> Array:
        return ~xp.isfinite(last[0]).all() & (last[1] < 2)

    return xp.while_loop(wanted, attempt, (v * xp.nan, xp.int32(0)))


def slopes(here: Local, modes: Modes, steps: Array) -> tuple[Array, Array]:
    """A row of A v for each valid mode v; and the calls spent."""

    def one(i: Array) -> tuple[Array, Array]:
        none = xp.zeros_like(here.x), xp.int32(0)
        return xp.cond(i < modes.count, lambda: slope(here, modes.basis[i], steps[i]), lambda: none)

    images, calls = here.problem.system.each(one, xp.arange(len(modes.basis)))
    return images, xp.sum(calls, dtype=xp.int32)


def measure_hessian(
    here: Local, model: Modes, decomposed: Callable[[Array], Modes]
) -> tuple[MeasuredHessian, Array]:
    """What the differences show, and the calls spent. `decomposed` gives a matrix's modes."""
    steps = steps_along(here, model)
    images, calls = slopes(here, model, -_toward_zero(here, model) * steps)
    entries = dot(images, model.basis.T)
    pairs = model.valid[:, None] & model.valid
    mismatch = xp.abs(entries - entries.T) * pairs / xp.hypot(1 / steps[:, None], 1 / steps)
    noise = xp.sum(mismatch) / xp.maximum(model.count * (model.count - 1), 1)
    noise = xp.maximum(noise, force_noise(here, model))
    errors = SIGMAS * 2**0.5 * noise / steps
    # Of the two ways to an entry, the one with the shorter step has bent less.
    weights = (xp.min(steps) / steps) ** 2
    measured = _combined(
        MeasuredHessian(model._replace(errors=errors), steps, noise), entries, weights, decomposed
    )
    measured = measured._replace(seen=_tested(here, measured))

    def again(carry: tuple[MeasuredHessian, Array, Array]) -> tuple[MeasuredHessian, Array, Array]:
        measured, more = _sharpened(here, carry[0], decomposed)
        return measured, carry[1] + more, carry[2] + 1

    def wanted(carry: tuple[MeasuredHessian, Array, Array]) -> Array:
        return is_coarse(here) & _doubtful(here, carry[0]).any() & (carry[2] < _ROUNDS)

    measured, calls, _ = xp.while_loop(wanted, again, (measured, calls + 1, xp.int32(0)))
    signed = _has_sign(here, measured.modes)
    return measured._replace(seen=xp.where(signed, measured.seen, 0)), calls


def _has_sign(here: Local, modes: Modes) -> Array:
    """Over the long steps that noise calls for, a molecule's stiff bonds bias its soft modes."""
    biased = is_lengthened(here) & here.problem.system.is_molecule
    return xp.abs(modes.values) > xp.where(biased, 2, 1) * modes.errors


def _toward_zero(here: Local, modes: Modes) -> Array:
    return xp.where(dot(modes.basis, here.force) * modes.values < 0, -1, 1).astype(here.x.dtype)


def _combined(
    old: MeasuredHessian, entries: Array, weights: Array, decomposed: Callable
) -> MeasuredHessian:
    """The modes of a matrix that has a measured row, with a weight, for each of the old modes."""
    basis, valid = old.modes.basis, old.modes.valid
    share = weights[:, None] / (weights[:, None] + weights)
    weighted = share * entries * (valid[:, None] & valid)
    modes = decomposed(dot(basis.T, dot(weighted + weighted.T, basis)))
    shares = dot(modes.basis, basis.T) ** 2 * valid
    top = xp.maximum(xp.max(old.modes.errors), tiny(basis))  # float32 may not hold their squares
    variances = share * (old.modes.errors[:, None] / top) ** 2
    errors = top * xp.sqrt(2 * xp.sum(dot(shares, variances) * shares, axis=1))
    errors = errors + SIGMAS * eps(basis) * modes.scale  # the eigensolver's own
    linear = dot(shares, (old.seen > 0).astype(basis.dtype)) > 1 - LINEAR
    return MeasuredHessian(modes._replace(errors=errors), linear * dot(shares, old.seen), old.noise)


def _tested(here: Local, measured: MeasuredHessian) -> Array:
    """One step along all modes at once, past the zero. Each must answer as its eigenvalue says."""
    modes, length = measured.modes, here.problem.scales.length
    sizes = xp.maximum(xp.abs(modes.values), modes.errors)
    past = PAST * xp.abs(dot(modes.basis, here.force)) / sizes
    past = xp.where(xp.all((past < LONGEST * length) | ~modes.valid), past, 0)
    radii = xp.maximum(past, measured.seen / _SHORTER) * modes.valid
    step = _toward_zero(here, modes) * radii
    change = dot(modes.basis, here.force - force_at(here, dot(step, modes.basis)))
    # A long step along a soft mode strains the stiff ones, in proportion to their stiffness.
    allowed = sizes * (LINEAR * radii + xp.sum(radii**2) / length)
    allowed = allowed + SIGMAS * 2**0.5 * measured.noise + modes.errors * radii
    linear = xp.abs(change - modes.values * step) <= allowed
    return linear * xp.maximum(radii, measured.seen)


def _doubtful(here: Local, measured: MeasuredHessian) -> Array:
    """The modes that a longer step may yet settle."""
    modes, length = measured.modes, here.problem.scales.length
    unsigned = ~_has_sign(here, modes) | (measured.seen == 0)
    improvable = modes.errors > _error_over(length, measured.noise) * 1.5 / _REPEATS**0.5
    return modes.valid & unsigned & improvable


def _error_over(radius: Array, noise: Array) -> Array:
    return SIGMAS * noise / (2**0.5 * radius)


class _Look(NamedTuple):
    """At one mode, from both sides."""

    row: Array  # A v, in the modes' basis
    error: Array
    seen: Array
    bend: Array  # the valley is x + s v + s² bend, in the modes' basis
    calls: Array


def _sharpened(
    here: Local, measured: MeasuredHessian, decomposed: Callable
) -> tuple[MeasuredHessian, Array]:
    modes, doubtful = measured.modes, _doubtful(here, measured)

    def look(i: Array) -> _Look:
        row, none = xp.diag(modes.values)[i], xp.zeros_like(modes.values)
        start = _Look(row, modes.errors[i], measured.seen[i], none, xp.int32(0))
        return xp.cond(doubtful[i], lambda: _along_valley(here, measured, i, start), lambda: start)

    looks = xp.map(look, xp.arange(len(doubtful)))
    sharper = MeasuredHessian(modes._replace(errors=looks.error), looks.seen, measured.noise)
    weights = (xp.min(looks.error) / looks.error) ** 2 * (looks.calls > 0) + eps(looks.error)
    calls = xp.sum(looks.calls, dtype=xp.int32)
    return _combined(sharper, looks.row, xp.nan_to_num(weights), decomposed), calls


def _along_valley(here: Local, measured: MeasuredHessian, i: Array, start: _Look) -> _Look:
    """A straight step along a torsion stretches bonds, and so feels stiffer than the mode is."""
    modes = measured.modes
    length = here.problem.scales.length / here.problem.magnification(modes.basis[i])
    sizes, own = xp.abs(modes.values), xp.arange(len(modes.values)) == i
    stiff = modes.valid & (sizes > _STIFFER * xp.maximum(sizes[i], modes.errors[i]))
    force, probing = dot(modes.basis, here.force), here.problem.probing()

    def look(last: _Look) -> _Look:
        # Repeats differ a little, since an SCF makes the same error at the same point.
        repeats = (last.calls // 2).astype(length.dtype)
        radius = length * xp.where(repeats == 0, 1 / _SHORTER, 1 - (repeats - 1) / 64)
        steps = radius**2 * last.bend + xp.outer(xp.stack([radius, -radius]), own)
        steps = dot(steps, modes.basis)
        sane = probing.within_reach(steps) == 1
        ahead, behind = dot(probing.forces(xp.where(sane, here.x + steps, xp.nan)), modes.basis.T)
        strain = xp.where(stiff, (ahead + behind) / 2 - force, 0)
        bend = last.bend + xp.where(stiff, strain / modes.values, 0) / radius**2
        row = (behind - ahead) / (2 * radius) - 2 * dot(bend, strain) * own
        allowed = last.error + _ALIKE * xp.maximum(xp.abs(row[i]), xp.abs(last.row[i]))
        agrees = xp.abs(row[i] - last.row[i]) <= allowed
        count = xp.maximum(repeats, 1)
        seen = xp.where(repeats > 1, last.seen, radius * agrees)
        error = _error_over(radius, measured.noise) / xp.sqrt(count)
        new = _Look(last.row + (row - last.row) / count, error, seen, bend, last.calls + 2)
        return xp.choose(xp.isfinite(row).all(), new, last._replace(calls=new.calls))

    def unsettled(last: _Look) -> Array:
        size = xp.abs(last.row[i])
        signed, crossed = size > 2 * last.error, size * last.seen > xp.abs(force[i])
        early = (last.calls == 0) | (last.calls == 2) & ~crossed
        return early | ~signed & (last.calls <= 2 * _REPEATS)

    return xp.while_loop(unsettled, look, start)
