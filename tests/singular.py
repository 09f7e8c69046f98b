"""Random energies with poles, logarithms, roots and kinks, and their check to 100 digits.

Each is a confining quartic and a wave, plus a few terms height · f(u), where u is a linear form or
the distance from a centre. The fields add a rotation to the force. The check has derivatives of
its own.
"""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np

import jaxhisd as hs
from jaxhisd.intervals.arithmetic import Interval, intersection, joined
from jaxhisd.intervals.function import IntervalFunction
from jaxhisd.intervals.inertia import UNPROVED
from jaxhisd.intervals.search import BranchAndPrune

# f(u) = |u|^power · log|u| (if log) · sign(u) (if odd). With `edge` it is undefined for u < 0.
KINDS = np.array(
    [
        (0, 1, 1, 1, 0),  # an entropy
        (0, 0, 1, 1, 0),  # a barrier
        (0, 0.5, 0, 1, 0),
        (0, 1.5, 0, 1, 0),
        (0, 1, 0, 0, 0),  # a kink
        (0, 1.5, 0, 0, 0),  # two cusps
        (0, 0.5, 0, 0, 0),
        (0, 1, 1, 0, 1),
        (0, -1, 0, 0, 1),  # a wall of poles
        (0, 2, 0, 0, 1),  # a jump in the curvature
        (1, -1, 0, 0, 0),
        (1, -6, 0, 0, 0),
        (1, 0, 1, 0, 0),
        (1, 1, 0, 0, 0),  # a cone
        (1, 0.5, 0, 0, 0),
    ],
    [("radial", bool), ("power", float), ("log", bool), ("edge", bool), ("odd", bool)],
)
SIZE, TERMS = 3, 3
MOST_BOXES = 100_000  # of a proof


def draw(seed):
    """An energy's parameters. Every other one has a random unit and origin for each coordinate."""
    rng = np.random.default_rng(seed)
    slopes, bowl = rng.normal(size=(TERMS, SIZE)), rng.normal(size=(SIZE, SIZE))
    along_axis = rng.random((TERMS, 1)) < 0.4
    unit = 10 ** rng.uniform(-8, 8, SIZE) if seed % 2 else np.ones(SIZE)
    kinds = rng.choice(KINDS, TERMS)
    return {
        **{name: kinds[name] for name in KINDS.dtype.names},
        "wave": rng.normal(size=SIZE) * 2,
        "heights": rng.choice([-1, 1], TERMS) * 10 ** rng.uniform(-1.5, 0.5, TERMS),
        "slopes": np.where(along_axis, np.eye(SIZE)[rng.integers(SIZE, size=TERMS)], slopes),
        "shifts": rng.uniform(0.2, 1.5, TERMS) * (rng.random(TERMS) < 0.8),
        "centres": rng.normal(size=(TERMS, SIZE)) * (rng.random((TERMS, 1)) < 0.8),
        "bowl": bowl + bowl.T,
        "spin": (bowl - bowl.T) / 2,
        "unit": unit,
        "origin": unit * rng.uniform(-100, 100, SIZE) * (seed % 4 == 1),
    }


def starts(p, count, seed):
    """Mostly points where the energy is defined."""
    zs = np.random.default_rng([seed, 1]).normal(size=(8 * count, SIZE))
    zs[1] = p["centres"][0]  # perhaps right on a pole
    outside = np.any((zs @ p["slopes"].T + p["shifts"] <= 0) & p["edge"], axis=1)
    return p["origin"] + p["unit"] * zs[np.argsort(outside, kind="stable")[:count]]


def _natural_energy(z, p):
    squares = jnp.where(p["radial"], jnp.sum((z - p["centres"]) ** 2, axis=1), 1)
    u = jnp.where(p["radial"], jnp.sqrt(squares), p["slopes"] @ z + p["shifts"])
    size = jnp.where(p["edge"], u, jnp.abs(u))
    terms = size ** p["power"] * jnp.where(p["log"], jnp.log(size), 1)
    terms *= jnp.where(p["odd"], jnp.sign(u), 1)
    smooth = jnp.sum(z**4) / 4 + z @ p["bowl"] @ z / 2 + jnp.cos(p["wave"] @ z)
    return smooth + jnp.sum(p["heights"] * terms)


def energy(x, p):
    return _natural_energy((x - p["origin"]) / p["unit"], p)


def _field(x, p):
    z = (x - p["origin"]) / p["unit"]
    return p["unit"] * (p["spin"] @ z - jax.grad(_natural_energy)(z, p))


FIELD = hs.Field(_field)


def _derivatives(u, power, log, edge, odd):
    """f' and f''."""
    if edge and u < 0:
        raise ZeroDivisionError("outside the domain")
    size, power, side = abs(u), mp.mpf(float(power)), mp.sign(u)
    first, second = power, power * (power - 1)
    if log:
        first, second = first * mp.log(size) + 1, second * mp.log(size) + 2 * power - 1
    factor = (side if odd else 1) * size**power
    return factor * first / u, factor * second / u**2


def _gradient_and_hessian(z, p, field):
    matrix, wave = (
        mp.matrix((p["bowl"] - field * p["spin"]).tolist()),
        mp.matrix(p["wave"].tolist()),
    )
    gradient = matrix * z + mp.matrix([value**3 for value in z]) - mp.sin(mp.fdot(wave, z)) * wave
    hessian = (
        matrix + mp.diag([3 * value**2 for value in z]) - mp.cos(mp.fdot(wave, z)) * wave * wave.T
    )
    for i in range(TERMS):
        radial, *kind = (p[name][i] for name in KINDS.dtype.names)
        if radial:
            way = z - mp.matrix(p["centres"][i].tolist())
            u = mp.norm(way)
            slope = way / u
            bend = (mp.eye(SIZE) - slope * slope.T) / u
        else:
            slope, bend = mp.matrix(p["slopes"][i].tolist()), mp.zeros(SIZE)
            u = mp.fdot(slope, z) + p["shifts"][i]
        first, second = (mp.mpf(p["heights"][i]) * value for value in _derivatives(u, *kind))
        gradient += first * slope
        hessian += second * slope * slope.T + first * bend
    return gradient, hessian


def exact(x, p, field):
    """The root that Newton's method reaches from x, and its eigenvalues as jaxhisd orders them."""
    with mp.workdps(100):
        unit = mp.diag(p["unit"].tolist())
        z = unit**-1 * (mp.matrix(x.tolist()) - mp.matrix(p["origin"].tolist()))
        for _ in range(12):
            try:
                gradient, hessian = _gradient_and_hessian(z, p, field)
                if mp.norm(gradient) < 1e-30:
                    break
                z -= mp.lu_solve(hessian, gradient)
            except ZeroDivisionError:
                return None
        else:
            return None
        matrix = hessian if field else unit**-1 * hessian * unit**-1
        values = np.array(mp.eig(matrix, right=False), complex)
        values = values[np.argsort(values.real)]
        return np.array(z, float).ravel(), -values if field else values.real


def faults(xs, indices, nullities, eigenvalues, p, field=False):
    """A sentence for each reported point that is no root, or has other eigenvalues."""
    found, roots = [], []
    for x, index, nullity, values in zip(xs, indices, nullities, eigenvalues, strict=True):
        z = (x - p["origin"]) / p["unit"]
        root = next((root for seen, root in roots if np.allclose(seen, z, 1e-11, 0)), None)
        if root is None:
            root = exact(x, p, field)
            roots.append((z, root))
        if root is None or np.abs(root[0] - z).max() > 1e-7:
            found.append(f"no root at {z.tolist()}")
            continue
        growth = root[1].real if field else -root[1]
        errors = np.abs(values.real - root[1].real) / np.abs(root[1])
        if index != np.sum(growth > 0) or nullity or not errors.max() < 0.05:
            found.append(
                f"index {index}, nullity {nullity}, {values} for {root[1]} at {z.tolist()}"
            )
    return found


def check_searches(seed, count, field=False, indices=range(SIZE)):
    """The statuses of `count` searches for each index on one energy, and their faults.

    Up to four run eagerly, and more are compiled.
    """
    p, statuses, found = draw(seed), [], []
    for index in indices:
        s = hs.find_saddles(
            FIELD if field else energy, starts(p, count, seed), index, args=p, max_steps=300
        )
        statuses += s.status.tolist()
        # A point of another index is claimed to be stationary, too.
        claims = s.success | (s.status == hs.Status.WRONG_INDEX)
        found += faults(
            s.x[claims], s.index[claims], s.nullity[claims], s.eigenvalues[claims], p, field
        )
    return statuses, found


def check_landscape(seed, field=False):
    """The landscape of one energy, and its faults."""
    p = draw(seed)
    system, x0 = FIELD if field else energy, starts(p, 1, seed)[0]
    land = hs.explore(system, x0, args=p, max_points=200, max_seconds=60)
    names = "x", "index", "nullity", "eigenvalues"
    found = faults(*([getattr(point, name) for point in land.points] for name in names), p, field)
    zs = np.array([(point.x - p["origin"]) / p["unit"] for point in land.points]).reshape(-1, SIZE)
    twice = np.isclose(zs[:, None], zs, 1e-9, 0).all(axis=2).sum() > len(zs)
    return land, found + (["a point is listed twice"] if twice else [])


def check_proof(seed, field=False):
    """The interval search on one system: what was compared, and its faults.

    Each root that searches and mpmath find must be enclosed or undecided, and each enclosure must
    hold a root of its index.
    """
    p = draw(seed)
    force = _field if field else lambda x, p: -jax.grad(energy)(x, p)
    function = IntervalFunction(lambda x: force(x, p), jax.ShapeDtypeStruct((SIZE,), float))
    box = Interval(p["origin"] - 4 * p["unit"], p["origin"] + 4 * p["unit"])
    search, ends = BranchAndPrune(function, box, not field), []
    for index in range(SIZE + 1):
        system, x0s = FIELD if field else energy, starts(p, 128, seed)
        s = hs.find_saddles(system, x0s, index, args=p, max_steps=300)
        claims = s.success | (s.status == hs.Status.WRONG_INDEX)
        ends += list(s.x[claims & box.holds(s.x).all(axis=1)])
    search.cut_out(np.reshape(ends[: seed % 3 * 20], (-1, SIZE)))  # none, or a few of them
    for boxes in itertools.accumulate(search.steps()):
        if boxes > MOST_BOXES:
            break
    zeros, indices, undecided = search.result()

    def around(z):
        x, rounding = p["origin"] + p["unit"] * z, 1e-13 * (np.abs(p["origin"]) + p["unit"])
        return Interval(x - rounding, x + rounding)

    found, roots = [], []
    for i, index in enumerate(indices):
        root = exact(zeros.middle[i], p, field)
        if root is None or intersection(zeros.at(i), around(root[0])).is_empty.any():
            found.append(f"no root in {zeros.at(i)}")
        elif index not in (UNPROVED, np.sum(root[1].real > 0 if field else root[1] < 0)):
            found.append(f"index {index} for {root[1]} in {zeros.at(i)}")
    for x in ends:
        z = (x - p["origin"]) / p["unit"]
        if not any(np.allclose(z, root, 0, 1e-9) for root in roots):
            roots.append(exact(x, p, field)[0])
    kept = joined([zeros, *(region.boxes for region in undecided)])
    for z in roots:
        if intersection(kept, around(z)).is_empty.any(axis=1).all():
            found.append(f"the root at {z.tolist()} was excluded")
    certified = int(np.sum(indices != UNPROVED))
    return {"roots": len(roots), "certified": certified, "proved": int(not undecided)}, found
