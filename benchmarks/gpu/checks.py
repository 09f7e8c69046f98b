"""Each check asserts a known answer, and returns numbers for comparison with the CPU backend."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxhisd as hs
from benchmarks.kernels import DT, numpy_loop
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.problem import placement
from tests.truth import PAPER_EXAMPLES, PAPER_TABLES, positions, reference


def is_double() -> bool:
    return jax.config.jax_enable_x64


def numbers(values: object) -> np.ndarray:
    return np.asarray(values, np.float64 if is_double() else np.float32)


def agreeing(found: object, expected: object) -> np.ndarray:
    tol = 1e-6 if is_double() else 2e-3
    np.testing.assert_allclose(found, expected, rtol=tol, atol=tol)
    return np.ravel(found)


def around(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Starts beside each of the points in turn, and the point of each."""
    points = np.resize(points, (count, points.shape[1]))
    return numbers(points + np.random.default_rng(0).uniform(-0.1, 0.1, points.shape)), points


def paper_tables() -> np.ndarray:
    found = []
    for (model, x0, v0), table in zip(PAPER_EXAMPLES.values(), PAPER_TABLES.values(), strict=True):
        system, steps = getattr(hs.models, model)(), 2.0 ** -np.arange(5, 9)
        study = hs.convergence_study(
            system, x0, len(v0), v0=v0, dts=steps, reference_dt=2**-13, t_end=1
        )
        found.append([study.error_x, study.error_v[:, 0]])
        np.testing.assert_allclose(found[-1], table, rtol=5e-5, atol=0 if is_double() else 5e-5)
    return np.ravel(found)


def simulate_batch() -> np.ndarray:
    xs, v0 = np.random.default_rng(0).uniform(-0.5, 0.5, (1000, 2)), np.array([[0.6, 0.8]])
    options = {"dt": DT, "t_end": 2000 * DT, "v0": numbers(v0), "save_every": None}
    ends = hs.simulate_batch(hs.models.butterfly(), numbers(xs), 1, **options).x[:, -1]
    agreeing(ends[::250], numpy_loop(xs[::250], v0, 2000))
    return ends


def searches(system: object, points: np.ndarray, dense: bool) -> np.ndarray:
    starts, points = around(points, 300)
    found = hs.find_saddles(system, starts, 1, method=hs.TrustRegion(dense=dense))
    assert found.success.all(), f"the statuses were {set(found.status.tolist())}"
    return np.r_[agreeing(found.x, points), found.eigenvalues[:, 0].real]


def energy_searches(dense: bool) -> np.ndarray:
    return searches(hs.models.hypercube(), 1 - np.eye(8), dense)


def field_searches(dense: bool) -> np.ndarray:
    listed = reference("three-gene")
    return searches(hs.models.three_gene(), positions(listed[listed["index"] == 1]), dense)


def on_the_device(energy: Callable, x0: np.ndarray) -> hs.Saddle:
    """Under `jit`, since a plain call would diagonalise the Hessian on the host."""
    return jax.jit(lambda x: hs.find_saddle(energy, x, 1))(x0)


def stiff_verdict() -> np.ndarray:
    """Beside a logarithm, one curvature is over 1 / eps times the others."""
    noise = 0.05 * np.random.default_rng(0).normal(size=(11, 11))
    matrix, depth = np.diag([-1, *range(1, 11)]) + noise + noise.T, 50 if is_double() else 20

    def energy(x: jax.Array) -> jax.Array:
        p, y = x[1], jnp.delete(x, 1)
        return p * jnp.log(p) + depth * p + y @ numbers(matrix) @ y / 2

    saddle = on_the_device(energy, numbers(np.full(12, 0.4)))
    assert saddle.success and saddle.nullity == 0, saddle.message
    return agreeing(saddle.eigenvalues, [*np.linalg.eigvalsh(matrix), np.exp(depth + 1)])


def mixed_unit_verdict() -> np.ndarray:
    """The eigenvalues span many decades, and their product is a determinant in plain units."""
    decades = 8 if is_double() else 4
    units = numbers(10 ** np.random.default_rng(0).uniform(-decades, decades, 12))

    def chain(z: jax.Array) -> jax.Array:
        return jnp.sum((z**2 - 1) ** 2) + 0.1 * jnp.sum(jnp.diff(z) ** 2)

    saddle = on_the_device(lambda x: chain(x / units), units * numbers([0.1] + 11 * [1.05]))
    assert saddle.success and saddle.nullity == 0, saddle.message
    plain = np.asarray(jax.jit(jax.hessian(chain))(saddle.x / units), float)
    logarithms = np.log(np.abs(np.asarray(saddle.eigenvalues, float)))
    agreeing(logarithms.sum() + 2 * np.log(units).sum(), np.linalg.slogdet(plain)[1])
    return logarithms


def explore() -> np.ndarray:
    land, listed = hs.explore(hs.models.muller_brown(), [0.15, 0.25]), reference("muller-brown")
    assert [edge.kind for edge in land.edges] == 4 * ["flow"], land.edges
    found = sorted((point.index, point.energy) for point in land.points)
    return agreeing(found, sorted(listed[["index", "energy"]].tolist()))


def connect() -> np.ndarray:
    route = hs.connect(hs.models.muller_brown(), [-0.5, 1.5], [0.6, 0.0])
    assert route.success, route.message
    energies = sorted(point.energy for point in route.points)
    return agreeing(energies, np.sort(reference("muller-brown")["energy"]))


def follow() -> np.ndarray:
    diagram = hs.follow(hs.Field(lambda x, p: p + x - x**3), [0.0], over=(-1, 1))
    assert [event.kind for event in diagram.events] == ["fold", "fold"], diagram.events
    return agreeing([event.parameter for event in diagram.events], np.array([-2, 2]) / 27**0.5)


def black_box() -> np.ndarray:
    weights = np.arange(1.0, 4)
    box = hs.BlackBox(
        lambda x: weights * (x**3 - x), energy=lambda x: weights @ (x**2 - 1) ** 2 / 4
    )
    saddle = hs.find_saddle(box, [0.2, 0.9, 1.1], 1)
    assert saddle.success, saddle.message
    return agreeing([*saddle.x, saddle.energy], [0, 1, 1, 0.25])


def light_work() -> np.ndarray:
    """It runs on the CPU, unless the user has put an array on the device."""
    system, device = hs.Energy(lambda x, a: jnp.sum((x**2 - a) ** 2)), jnp.ones(()).device
    free = hs.find_saddle(system, [0.1, 1.1], 1, args=jnp.asarray(1.44))
    held = hs.find_saddle(system, [0.1, 1.1], 1, args=jax.device_put(1.44, device))
    assert free.x.device.platform == "cpu" and held.x.device == device
    return agreeing([free.x, held.x], 2 * [[0, 1.2]])


def gradient_of_a_saddle() -> np.ndarray:
    def energy(x: jax.Array, a: jax.Array) -> jax.Array:
        return (x[0] ** 2 - a) ** 2 + 3 * (x[1] ** 2 - a) ** 2

    def height_and_place(a: jax.Array) -> jax.Array:
        saddle = hs.find_saddle(energy, [0.1, 1.1], 1, args=a)
        return saddle.energy + saddle.x[1]

    return agreeing(jax.grad(height_and_place)(1.44), 2 * 1.44 + 0.5 / 1.2)


CHECKS: dict[str, Callable[[], np.ndarray]] = {  # the slowest first, so that the cores end together
    "follow": follow,
    "explore": explore,
    "connect": connect,
    "find_saddles, field, products": lambda: field_searches(dense=False),
    "find_saddles, energy, products": lambda: energy_searches(dense=False),
    "find_saddles, field, dense": lambda: field_searches(dense=True),
    "find_saddles, energy, dense": lambda: energy_searches(dense=True),
    "BlackBox": black_box,
    "the paper's tables": paper_tables,
    "jax.grad of a saddle": gradient_of_a_saddle,
    "stiff verdict": stiff_verdict,
    "mixed-unit verdict": mixed_unit_verdict,
    "simulate_batch": simulate_batch,
    "light work": light_work,
}


def run(name: str) -> Iterator[dict]:
    if CHECKS[name] is not light_work:
        placement.LIGHT = 0  # these systems would otherwise be left to the CPU
    found, figures = CHECKS[name](), {}
    if not on_cpu():
        with jax.default_device(jax.devices("cpu")[0]):
            expected = CHECKS[name]()
        figures["difference_from_cpu"] = float(
            np.max(np.abs(found - expected) / (1 + abs(expected)))
        )
        agreeing(found, expected)
    yield figures
