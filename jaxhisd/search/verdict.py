"""What a point is: stationary or not, and of which index. No method has a say in this."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhisd.dynamics.modes import Modes, no_modes
from jaxhisd.dynamics.tracking import find_modes
from jaxhisd.linalg.vectors import dot, eps, norm, scatter, unit
from jaxhisd.search.newton import Split, precision
from jaxhisd.search.status import Status
from jaxhisd.systems.problem import Local, Problem

_PROBES = (1e-3, 1e-2, 0.1, 0.3, 0.6, 0.9, 0.99, 0.999)  # as fractions of the length scale

FIELD_SPARES = 2  # stable modes beyond the first that must converge, to show that none was skipped


class Verdict(NamedTuple):
    """`status` is SUCCESS for a stationary point of whatever index."""

    status: Array
    index: Array  # type: ignore[assignment]
    nullity: Array
    energy: Array
    residual: Array
    distance: Array  # the length of the Newton step
    values: Array  # of -J; NaN beyond the known ones
    basis: Array
    converged: Array
    too_few: Array  # the block of modes ended before the first stable one
    gradients: Array
    products: Array


class _Reading(NamedTuple):
    modes: Modes
    force: Array
    leftover: Array  # the force along the symmetry's motions
    energy: Array
    parts: Array
    noise: Array
    worst_noise: Array
    floor: Array
    newton: Array
    rest_settled: Array
    freedom: Array
    products: Array


def _read(
    problem: Problem, x: Array, length: Array, index: Array, modes: Modes, solve: Array
) -> _Reading:
    here = Local(problem, x, length)

    spare = 0 if problem.system.is_gradient else FIELD_SPARES

    def wanted(values: Array) -> Array:
        not_stable = jnp.sum(values.real <= 1e-4 * jnp.abs(values[-1]))
        return jnp.minimum(jnp.maximum(not_stable, index) + 1 + spare, len(values) - 1)

    tol = max(eps(x) ** (1 / 3), 3 * problem.resolution(x) ** 0.5)
    modes, products = find_modes(here, modes, wanted, tol, 2000)
    # Rounding moves each coordinate in proportion to its own size. The worst case, the stiffest
    # mode times the whole length, would excuse real forces far from the origin.
    jitter = scatter(x.shape, x.dtype, 3)
    noise = 8 * eps(x) * norm(here.jvp(x * (jitter + jnp.sign(jitter))))
    split = Split(here, modes, noise)
    signs = jnp.where(modes.values.real < 0, -1, 1).astype(x.dtype)
    # An infinite radius makes the Krylov solve return at once.
    radius = jnp.where(solve, jnp.maximum(here.length, 1), jnp.inf)
    d, others, more = split.complete(lambda p: split.solve(p, signs, split.sizes), radius, 0.1)
    rest_settled = jnp.array(True)
    if others is not None and split.rest is not None:
        short = norm(others) <= 10 * precision(x) * here.length
        rest_settled = short | (norm(split.rest) <= 4 * split.noise)
    return _Reading(
        modes=modes,
        force=here.force,
        leftover=norm(here.whole_force - here.force),
        energy=here.energy,
        parts=split.parts,
        noise=split.noise,
        worst_noise=split.worst_noise,
        floor=split.floor,
        newton=split.vector(d, others),
        rest_settled=rest_settled,
        freedom=jnp.int32(here.freedom),
        products=jnp.int32(products + more + 1),
    )


def judge(
    problem: Problem,
    block: int | None,
    x: Array,
    origin: Array,
    length: Array,
    index: Array,
    tol: Array,
    guess: Array | None,
    lenient: bool = False,
) -> Verdict:
    """Examine x, where a search from `origin` ended. At least `index` + 1 modes are resolved.

    The spectrum is read at x and again one Newton step on. An eigenvalue that this step moves by
    a good part of itself may be zero at the exact point, so it counts as zero. `lenient` takes
    that view of any x near a stationary point, not only of a converged one.
    """
    length = jnp.maximum(length, norm(x))

    def twice(carry: tuple[Array, Modes], first: Array) -> tuple[tuple[Array, Modes], _Reading]:
        reading = _read(problem, carry[0], length, index, carry[1], first)
        return (problem.retract(carry[0] + reading.newton), reading.modes), reading

    # A field's modes start cold: warm ones converge before an overlooked oscillation can emerge.
    start = x, no_modes(problem, x, block, guess if problem.system.is_gradient else None)
    both = jax.lax.scan(twice, start, jnp.array([True, False]))[1]
    now, after = (jax.tree.map(lambda a, i=i: a[i], both) for i in range(2))
    modes, residual, distance = now.modes, norm(now.force), norm(now.newton)
    drift = jnp.nan_to_num(jnp.abs(after.modes.values.real - modes.values.real), nan=0.0)

    stationary = jnp.where(tol > 0, residual <= tol, _is_stationary(x, length, now, after, drift))
    faint = stationary | (residual <= 4 * now.worst_noise)
    near = faint | lenient & (distance <= eps(x) ** 0.25 * jnp.maximum(length, 0.1))

    margin = now.floor + modes.errors + jnp.where(near, 4 * drift, 0)
    null = modes.valid & (jnp.abs(modes.values.real) <= margin)
    unstable = modes.valid & ~null & (modes.values.real < 0)
    whole = modes.count >= now.freedom
    too_few = ~whole & ~jnp.any(modes.valid & ~null & ~unstable)
    converged = ~too_few & (True if modes.converged is None else modes.converged)

    zero = null & (jnp.abs(modes.values.imag) <= margin)  # a centre is not flat
    doubtful = faint & zero.any() & (not lenient)
    flat, probes = _is_flat(problem, x, origin, length, now, zero, doubtful)
    # Newton's step on a tail is long, however small the force.
    flat |= doubtful & (distance > 0.03 * length)
    energy = (
        problem.energy(x) if problem.is_black_box or not problem.system.is_gradient else now.energy
    )
    finite_force = jnp.isfinite(residual)
    known = jnp.isfinite(energy) | jnp.isnan(energy) & finite_force & (now.energy == 0)
    broken = ~finite_force | ~jnp.all(jnp.isfinite(modes.values) | ~modes.valid)
    soft = jnp.max(
        jnp.abs(modes.values) * (jnp.arange(len(null)) <= jnp.sum(null | unstable)) * modes.valid
    )
    slack = problem.resolution(x) ** 0.5 * soft * length + 100 * now.worst_noise
    pinned = now.leftover > jnp.maximum(tol, slack)
    exact = block is None or problem.system.is_gradient
    shown = exact | (jnp.arange(len(null)) <= jnp.sum(null | unstable))
    status = jnp.int32(Status.SUCCESS)
    for condition, code in [
        (~converged, Status.SPECTRUM),
        (pinned, Status.NOT_SYMMETRIC),
        (~stationary, Status.STALLED),
        (flat, Status.FLAT),
        (broken, Status.NAN_GRADIENT),
        (~known, Status.UNDEFINED),
    ]:
        status = jnp.where(condition, jnp.int32(code), status)
    return Verdict(
        status=status,
        index=jnp.where(broken, -1, jnp.sum(unstable)).astype(jnp.int32),
        nullity=jnp.sum(null).astype(jnp.int32),
        energy=energy,
        residual=jnp.hypot(residual, now.leftover),
        distance=distance,
        values=jnp.where(modes.valid & shown, modes.values, jnp.nan),
        basis=modes.basis,
        converged=converged & ~broken,
        too_few=too_few & ~broken,
        gradients=2 + probes,
        products=now.products + after.products,
    )


def _is_stationary(x: Array, length: Array, now: _Reading, after: _Reading, drift: Array) -> Array:
    """The default rule, in which no unit of energy or length appears."""
    modes, forces = now.modes, jnp.abs(now.parts)
    sizes = jnp.abs(modes.values)
    close = forces <= jnp.maximum(10 * precision(x) * length * sizes, 4 * now.noise)
    # Into a degenerate point, such as x⁴ + y², a search can go only while it sees the curvature.
    seen = sizes > 20 * eps(x) * modes.scale
    degenerate = seen & (forces <= jnp.minimum(4 * now.worst_noise, 0.01 * length * sizes))
    # At the origin there is no length to compare with. A force that a tiny Newton step fails to
    # reduce, although the Jacobian is unchanged, is the function's own rounding.
    rounding = (
        (norm(now.newton) <= eps(x) ** 0.75)
        & (norm(after.force) >= 0.3 * norm(now.force))
        & jnp.all(~modes.valid | (drift <= eps(x) ** 0.5 * modes.scale))
    )
    return jnp.all(close | degenerate) & now.rest_settled | rounding


def _is_flat(
    problem: Problem, x: Array, origin: Array, length: Array, at: _Reading, zero: Array, ask: Array
) -> tuple[Array, Array]:
    """Whether the zero modes are a tail on which the force fades, and the gradients spent.

    Around a degenerate point the force grows on both sides, and along a symmetry on neither.
    On a tail it grows on one side alone, and on a ramp it stays as it is.
    """
    modes, length = at.modes, jnp.where(length > 0, length, 1)
    hints = jnp.stack([x, x - origin, at.newton, scatter(x.shape, x.dtype)])
    hints = dot(dot(hints, modes.basis.T) * zero, modes.basis)
    # Retracing x, or the way here, is the likeliest way back to where the system varies.
    reaches = jnp.where(
        (np.arange(len(hints)) < 2) & (norm(hints) > length / 20), norm(hints), length
    )
    headings = unit(hints)
    offsets = np.concatenate([_PROBES, np.negative(_PROBES)]).astype(x.dtype)
    count = jnp.where(ask, len(headings) * len(offsets), 0).astype(jnp.int32)

    def probe(n: Array, forces: Array) -> Array:
        i, j = n // len(offsets), n % len(offsets)
        force = problem.force(
            problem.retract(x + jnp.asarray(offsets)[j] * reaches[i] * headings[i])
        )
        return forces.at[i, j].set(dot(force, headings[i]))

    forces = jax.lax.fori_loop(0, count, probe, jnp.zeros((len(headings), len(offsets)), x.dtype))
    sides = jnp.abs(jnp.nan_to_num(forces, nan=0.0)).reshape(len(headings), 2, -1).max(axis=-1)
    own = dot(headings, at.force)
    ramp = jnp.all(jnp.abs(forces - own[:, None]) < 0.5 * jnp.abs(own[:, None]), axis=1)
    quiet = jnp.maximum(2 * jnp.abs(own), 4 * at.worst_noise)
    tail = (sides.min(axis=1) <= quiet) & (sides.max(axis=1) > 100 * quiet)
    featureless = jnp.all(zero | ~modes.valid) & jnp.all(sides <= quiet[:, None])
    return ask & (jnp.any(tail | ramp) | featureless), count
