"""What a point is. No method has a say in this, and no unit enters.

1. The force is small: along each axis it is noise, or Newton's step is negligible (or |F| ≤ tol).
   Beside a singularity that step must also leave the eigenvalues as they are.
2. A zero is there: along each axis the force grows to both sides, at least as the Jacobian says.
   Beside a pole, a cusp or an edge it does not, and on a fading tail only to one side. Along a
   symmetry it stays at noise on both.
3. An eigenvalue is zero if its axis is not linear, or if it could change its sign within the
   point's uncertainty. The index counts the other unstable ones. Where a field's eigenvalues are
   too ill-conditioned to have signs, there is no index.
4. A declared symmetry holds: no force is left along it. Where a grid may break it, an energy's
   force along it need only be slight beside that of the softest modes, and no steep
   descent may hide there.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxhisd.arrays import xp
from jaxhisd.curvature.axes import Axes, axes_of
from jaxhisd.curvature.protocol import Jacobian
from jaxhisd.curvature.quasi_newton import QuasiNewton
from jaxhisd.curvature.split import SIGMAS, Split
from jaxhisd.linalg.backend import first_of
from jaxhisd.linalg.conditioning import hides_signs, is_isolated
from jaxhisd.linalg.vectors import eps, norm
from jaxhisd.measure.noise import SAMPLES, measure_noise
from jaxhisd.problem.chart import Charted, has_chart
from jaxhisd.problem.local import Local
from jaxhisd.problem.problem import Problem
from jaxhisd.search import probes
from jaxhisd.search.status import Status

_DRIFT = 4  # an eigenvalue that the point's uncertainty moves by a quarter of itself may be zero
_RELAXED = 0.05  # eV/Å, in any coordinate of a molecule
_SKEWED = 100  # times its singular value: an eigenvalue of a matrix that is far from normal
_HELD = 0.01  # of an eigenvalue: what the last step to a zero beside a singularity may change
_AUDIBLE = 1e-6  # of the stiffest force over the length: noise that can hide more than a zero mode
_PINNED = 1e-6  # of the force that the softest modes give over the length: a symmetry's slack
_ASSUMED = 1e-3  # the same at most, where the symmetry was not tested at the start
_GRID_PINNED = 1e-2  # the same where a grid may break the symmetry


class End(NamedTuple):
    """A point to judge, and what the search that led there knows."""

    x: Any
    displacement: Any  # from the start
    guess: Any  # rows that resemble the lowest modes
    known: Any = None  # the modes of a model, which the verdict takes over
    chart: Any = None  # of a molecule, if those are in its components

    @property
    def matrix(self) -> Any:
        """The model's, in the coordinates of x."""
        matrix = self.known.quasi_newton.model.matrix
        return matrix if self.chart is None else self.chart.cartesian(matrix)


class Verdict(NamedTuple):
    """`status` is SUCCESS for a stationary point of whatever index."""

    status: Array
    index: Array  # type: ignore[assignment]
    nullity: Array
    conserved: Array  # how many linear invariants are held
    energy: Array
    distance: Array  # the length of the Newton step
    spread: Array  # for each coordinate, how far another search for the same zero may end
    values: Array  # of -J; NaN beyond the known ones
    basis: Array
    residual: Array  # this and the next two are in the user's units
    eigenvalues: Array
    directions: Array
    converged: Array
    too_few: Array  # the modes ended before the first stable one
    gradients: Array
    products: Array


class _Force(NamedTuple):
    broken: Array  # it or its Jacobian is not finite
    settled: Array  # no step could lower it
    small: Array  # settled, or below the user's tol if there is one
    near: Array  # x is worth a closer look
    distance: Array


class _Zero(NamedTuple):
    sides: probes.Sides
    loose: Array  # for each axis, whether the force is not linear along it
    unshown: Array  # along some axis the force neither grows nor stays level
    flat: Array
    remote: Array  # x is far beyond the start, and its Jacobian may be singular
    obstacle: Array  # the status for what lies right beside x, or 0
    slope: Array  # of the force, a length away
    gradients: Array
    products: Array


class _Signs(NamedTuple):
    unstable: Array
    nullity: Array
    corner: Array  # a large eigenvalue does not hold still
    moving: Array  # one that is not zero has yet to reach its value
    products: Array
    unknown: Any = None  # the eigenvalues are too ill-conditioned, if that was examined
    unplaced: Any = None  # an axis is not linear, and no zero eigenvalue accounts for that


def judge(
    problem: Problem,
    jacobian: Jacobian,
    end: End,
    index: Array,
    tol: Array,
    lenient: bool = False,
    deadline: Any = None,
) -> Verdict:
    """At least `index` + 1 modes are resolved. `lenient` takes any x near a zero for that zero.

    A verdict that ends after the `deadline` may have been cut short, and says nothing.
    """
    if end.known is None and _wants_chart(problem, jacobian, end.x):
        end = end._replace(chart=Charted.at(problem, end.x).chart)
    if end.chart is not None:
        charted = Charted.of(problem, end.chart)
        way = end.chart.components(end.displacement)
        inner = End(end.chart.y, way, end.guess, end.known)
        return _in_cartesian(charted, judge(charted, jacobian, inner, index, tol, lenient))
    here, blank = Local(problem, end.x, deadline), jacobian.blank(problem, end.x, end.guess)
    energy = problem.energy(end.x)  # while a calculator still stands at x
    modes, products = jacobian.lowest_modes(here, end.known or blank, index, True)
    split = Split(here, jacobian, modes)
    unseen = probes.unseen_modes(split, lenient)
    noise = probes.if_any(
        unseen, lambda: measure_noise(problem.probing(), end.x), xp.zeros_like(end.x)
    )
    axes = axes_of(split, noise)
    noisy = SIGMAS * xp.mean(noise) > _AUDIBLE * modes.scale * problem.scales.length
    noisy = noisy & (xp.mean(noise) > problem.system.suspected_noise)  # as in a free rotor
    noise = noise + (modes.quasi_newton.noise if modes.quasi_newton else 0)

    force = _weigh_force(split, axes, tol, lenient)
    zero = _show_zero(split, axes, noise, force.near, end.displacement, lenient, unseen)
    # Along a mode that proves linear, the zero is a whole Newton step away, however soft it is.
    short = zero.sides.linear & (xp.abs(axes.force) > axes.attainable)
    force = force._replace(small=force.small & ((tol > 0) | ~short[:-1].any()))
    signs = _read_signs(split, axes, noise, force, zero, lenient, unseen)
    early = signs.moving & _pushed_at_singularity(split, axes) & (tol == 0)
    force = force._replace(small=force.small & ~early, settled=force.settled & ~early)

    first_stable = signs.unstable + signs.nullity
    too_few = (modes.count < here.freedom) & (first_stable == modes.count)
    shown = modes.valid & (xp.arange(len(modes.values)) <= first_stable)
    pinned, pinning_products = _is_pinned(split, noise, shown, tol)
    defined = xp.isfinite(here.energy)
    refused = force.broken | ~force.small | signs.corner | zero.unshown
    refused = refused | zero.loose.any() & (zero.obstacle == Status.POLE)
    hidden = (signs.nullity > 0) & ~zero.unshown & (unseen is not None)
    failures: list[tuple[Array, Any]] = [  # the first that holds is the status
        (here.finite & refused & (zero.obstacle > 0), zero.obstacle),
        (force.broken, xp.where(defined, Status.NAN_GRADIENT, Status.UNDEFINED)),
        ((force.small | force.settled) & noisy & hidden, Status.NOISY),
        (signs.corner, Status.CUSP),
        (zero.flat | zero.unshown | zero.remote & (signs.nullity > 0), Status.FLAT),
        (~force.small, xp.where(force.settled | split.quiet, Status.STALLED, Status.MAX_STEPS)),
        (pinned, Status.NOT_SYMMETRIC),
        (too_few | ~modes.converged, Status.SPECTRUM),
    ]
    converged = modes.converged & ~too_few & ~force.broken
    if signs.unknown is not None:  # it may also pass for a corner or a flat region
        # Along such an axis, a force of mere rounding may have its zero anywhere.
        unplaced = signs.unplaced & here.force.any() & (tol == 0)
        failures.insert(2, (force.small & (signs.unknown | unplaced), Status.ILL_CONDITIONED))
        converged, too_few = converged & ~signs.unknown, too_few & ~signs.unknown
    # A field's last tracked modes may be half of a complex pair.
    known = shown | modes.valid & ((modes.count == here.freedom) | here.operator.symmetric)
    if jacobian.tracked and not here.operator.symmetric:
        known = known | _level_with(split, first_stable)
    eigenvalues, directions = jacobian.in_user_units(here, modes)
    reported = known & (shown | ~modes.quasi_newton.partial) if modes.quasi_newton else known
    radii = zero.sides.radius * ~zero.sides.level
    spread = xp.max(xp.abs(axes.right) * radii[:, None], axis=0) + problem.unheld(end.x)
    return Verdict(
        status=first_of(failures, Status.SUCCESS),
        index=xp.where(force.broken, -1, signs.unstable),
        nullity=signs.nullity,
        conserved=xp.int32(here.conserved),
        energy=energy,
        distance=force.distance,
        spread=2 * spread,
        values=xp.where(known, modes.values, xp.nan),
        basis=modes.basis,
        residual=norm(problem.force_to_user(here.whole_force)),
        eigenvalues=xp.where(reported, eigenvalues, xp.nan),
        directions=directions,
        converged=converged,
        too_few=too_few & ~force.broken,
        gradients=1 + zero.gradients + (modes.quasi_newton.calls if modes.quasi_newton else 0),
        products=products + signs.products + pinning_products + zero.products,
    )


def _wants_chart(problem: Problem, jacobian: Jacobian, x: Array) -> bool:
    """Its differences are better, but its Hessian is the Cartesian one only at a small force."""
    if isinstance(problem, Charted) or not (xp.eager and isinstance(jacobian, QuasiNewton)):
        return False
    return has_chart(problem) and bool(xp.max(xp.abs(problem.force(x))) <= _RELAXED)


def _in_cartesian(problem: Charted, verdict: Verdict) -> Verdict:
    """A change of coordinates keeps the signs of the eigenvalues (Sylvester)."""
    chart, known = problem.chart, ~np.isnan(verdict.values)
    gradients = np.linalg.solve(chart.axes.T, verdict.basis[known].T)
    span, triangle = np.linalg.qr(gradients)
    values, basis = verdict.values.copy(), 0 * verdict.basis
    values[known], turn = np.linalg.eigh((triangle * verdict.values[known]) @ triangle.T)
    basis[known] = (span @ turn).T
    return verdict._replace(
        spread=np.abs(chart.axes) @ verdict.spread / np.sqrt(len(chart.x)),
        values=values,
        basis=basis,
        residual=norm(problem.flat.force(chart.x)),
        eigenvalues=xp.where(np.isnan(verdict.eigenvalues), np.nan, values),
        directions=basis,
    )


def _level_with(split: Split, mode: Array) -> Array:
    """The valid modes that decay as fast as this one: its conjugate, and any copies."""
    modes = split.modes
    value = modes.values[xp.minimum(mode, len(modes.values) - 1)]
    slack = eps(split.floor) ** 0.5 * xp.abs(value) + split.floor + modes.errors
    return modes.valid & (xp.abs(modes.values.real - value.real) <= slack)


def _weigh_force(split: Split, axes: Axes, tol: Array, lenient: bool) -> _Force:
    """Rule 1."""
    here, modes, problem = split.here, split.modes, split.here.problem
    broken = ~here.finite | xp.any(modes.valid & ~xp.isfinite(modes.values))
    settled = xp.all(xp.abs(axes.force) <= axes.allowed)
    small = xp.where(tol > 0, problem.force_size(here.force) <= tol, settled)
    distance = norm(split.parts / split.sizes) + split.rest / split.rest_size
    close = distance <= eps(distance) ** 0.25 * problem.scales.length
    near = ~broken & (small | split.quiet | lenient & close)
    return _Force(broken, settled, small, near, distance)


def _pushed_at_singularity(split: Split, axes: Axes) -> Array:
    """There even a large force calls for a step that is negligible beside the measured length."""
    audible = xp.abs(axes.force) > 2 * SIGMAS * axes.noise
    return xp.any(audible & (axes.size > split.ordinary))


def _show_zero(
    split: Split,
    axes: Axes,
    noise: Array,
    near: Array,
    displacement: Array,
    lenient: bool,
    unseen: Any,
) -> _Zero:
    """Rule 2."""
    length, sides = split.here.problem.scales.length, probes.look_along(split, axes, near, unseen)
    loose = axes.valid & near & ~sides.linear
    unshown = loose & ~sides.growing & ~sides.level
    # Rounding mixes the axes that are too soft to give a force, so a tail may need all of them.
    soft = axes.valid & (axes.size * length <= norm(axes.allowed))
    wider = (loose | soft) & loose.any() & xp.any(soft & ~loose)
    groups = xp.stack([loose, wider]) & (not lenient)
    fading, looks = xp.map(lambda group: probes.fades(split, axes, group, displacement), groups)
    heading = xp.where(unshown.any(), axes.right[xp.argmax(unshown)], split.here.force)
    clear = xp.int32(0), xp.zeros_like(length), xp.int32(0)
    obstacle, slope, more_looks = probes.if_any(
        unseen, lambda: probes.surroundings(split, heading, noise), clear
    )
    # Far beyond the start, or under heavy noise, a force can be lost; only a linear zero counts.
    remote = norm(displacement) * eps(displacement) ** 0.5 > length
    drowned = probes.LOUD * xp.max(axes.noise * axes.valid) > slope * length
    drowned = drowned | (probes.LOUD * xp.max(axes.spacing * axes.valid) > length)
    plateau = xp.all(sides.level | ~axes.valid)
    flat = fading.any() | loose.any() & (remote | drowned | plateau)
    gradients = xp.sum(sides.looks) + xp.sum(looks) + more_looks
    looked = more_looks > 0
    spent = gradients + looked * SAMPLES, looked * probes.PRODUCTS
    singular = xp.any(axes.valid & axes.null)
    return _Zero(sides, loose, unshown.any(), flat, remote & singular, obstacle, slope, *spent)


def _read_signs(
    split: Split, axes: Axes, noise: Array, force: _Force, zero: _Zero, lenient: bool, unseen: Any
) -> _Signs:
    """Rule 3."""
    modes, problem, x = split.modes, split.here.problem, split.here.x
    rates = xp.abs(modes.values.real) * modes.valid
    steady = xp.zeros_like(rates), xp.zeros_like(modes.valid), xp.int32(0)
    drift, multiple, products = probes.if_any(
        unseen, lambda: probes.drift(split, axes, zero.sides, force.near | lenient, unseen), steady
    )
    # Beside a multiple root no length can be measured, so the user's own must do.
    size = xp.fmax(norm(problem.to_user(x)), 1)
    beside = xp.max(problem.to_user(force.distance)) <= eps(x) ** 0.25 * size
    drift = xp.where(force.near | lenient & beside & multiple, drift, 0)
    loose = _loose_modes(split, zero.loose[:-1])
    if modes.conditioning:
        # Far from normality, a singular value may vanish while every eigenvalue stays away from 0.
        skewed = _exceeds_singular_value(split, axes)
        # A given x without any force is not uncertain, however little the force says of its place.
        exact = skewed.any() & lenient & ~split.here.force.any()
        drift = xp.where(exact & ~modes.conditioning.sensitive, 0, drift)
        firm = rates > _DRIFT**2 * (drift + modes.conditioning.shifts)
        loose, unplaced = loose & ~(skewed & firm), xp.any(loose & skewed & firm)
    unsteady = loose | (rates < _DRIFT * drift)
    # A zero eigenvalue is small. A large one that is unsteady belongs to a corner.
    noisy = probes.LOUD * _DRIFT * norm(noise) / problem.scales.length
    large = xp.maximum(zero.slope / _DRIFT**2, noisy)
    steep = unsteady & (rates > large) & ~multiple
    swamped = (rates <= split.floor) & (problem.scales.resolution * modes.term_size > large)
    corner = force.settled & xp.any(modes.valid & (steep | swamped | xp.isnan(drift)))
    margin = xp.where(unsteady, xp.inf, split.floor + modes.errors)
    margin = xp.where(steep & force.settled, 0, margin)
    nullity = xp.sum(modes.valid & (rates <= margin), dtype=xp.int32)
    moving = xp.any((rates > margin) & (drift > _HELD * rates))
    signs = _Signs(split.jacobian.unstable(modes, margin), nullity, corner, moving, products)
    if not modes.conditioning:
        return signs
    # There the point itself may be so uncertain that eigenvalues far from the axis are unsteady.
    isolated = is_isolated(
        rates * unsteady, unsteady | (rates <= margin), modes.conditioning, modes
    )
    blurred = skewed.any() & ~isolated
    unknown = blurred | hides_signs(modes.conditioning, modes)
    return signs._replace(unknown=unknown & modes.converged, unplaced=unplaced)


def _exceeds_singular_value(split: Split, axes: Axes) -> Array:
    """The eigenvalues that are far larger than the singular value of the same rank."""
    modes = split.modes
    sizes = xp.where(modes.valid, xp.abs(modes.values), xp.inf)
    singular = xp.sort(xp.where(modes.valid, axes.size[:-1], xp.inf))
    return modes.valid & (sizes > _SKEWED * singular[xp.sum(sizes < sizes[:, None], axis=1)])


def _loose_modes(split: Split, loose: Array) -> Array:
    """An energy's axes are its modes. A field has as many zero eigenvalues as loose axes."""
    if split.here.operator.symmetric:
        return loose
    sizes = xp.where(split.modes.valid, xp.abs(split.modes.values), xp.inf)
    return loose.any() & (xp.sum(sizes < sizes[:, None], axis=1) < xp.sum(loose))


def _is_pinned(split: Split, noise: Array, shown: Array, tol: Array) -> tuple[Array, int]:
    """Rule 4, which also holds across a conserved total; and the products spent."""
    problem, leftover = split.here.problem, split.here.whole_force - split.here.force
    softest = xp.max(xp.abs(split.modes.values) * shown)
    most = _ASSUMED if problem.system.has_model else None
    slack = xp.sqrt(problem.scales.resolution).clip(_PINNED, most) * softest * problem.scales.length
    slack = slack + SIGMAS * (SIGMAS * norm(noise) + split.rest_noise)
    pushed = (norm(leftover) > slack) & (problem.force_size(leftover) > tol)
    # A field that is pushed along may travel for ever, but an energy comes to rest nearby.
    if not (problem.system.is_gradient and any(g.approximate for g in problem.system.symmetry)):
        return pushed, 0
    slight = (norm(leftover) <= _GRID_PINNED * softest * problem.scales.length) & (tol == 0)
    curvatures = probes.along_motions(split)
    return pushed & ~slight | xp.any(curvatures < -softest), len(curvatures)
