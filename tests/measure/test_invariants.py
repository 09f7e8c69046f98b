"""A field keeps its conserved totals, so the equilibria wanted are those with the start's."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxhisd as hs
from jaxhisd.measure.invariants import steady_mixtures
from tests.truth import assert_same_points

pytestmark = pytest.mark.thorough

EXCHANGE = hs.Field(lambda u, volume: (u[1] - 2 * u[0]) * jnp.array([1, -1 / volume]))


def test_the_total_is_held_and_the_result_says_so():
    s = hs.find_saddle(EXCHANGE, [3.0, 0.0], 0, args=1.0)
    assert s.success and (s.conserved, s.nullity) == (1, 0) and "1 conserved total" in s.message
    np.testing.assert_allclose(s.x, [1, 2])
    np.testing.assert_allclose(s.eigenvalues, [-3])
    assert hs.classify(EXCHANGE, [1, 2], args=1.0).conserved == 1


def test_each_start_keeps_its_own_total():
    found = hs.find_saddles(EXCHANGE, [[3.0, 0], [0, 6], [1e-9, 2e-9]], 0, args=1.0)
    np.testing.assert_allclose(found.x, np.outer([3, 6, 3e-9], [1 / 3, 2 / 3]))


def test_derivatives_follow_the_start_and_the_weights():
    def first(x0, volume):
        return hs.find_saddle(EXCHANGE, x0, 0, args=volume).x[0]

    def exact(x0, volume):
        return (x0[0] + volume * x0[1]) / (1 + 2 * volume)

    at = jnp.array([3.0, 0.5]), jnp.array(1.5)
    found, wanted = (jax.tree.leaves(jax.jit(jax.grad(fn, (0, 1)))(*at)) for fn in (first, exact))
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-9)


def epidemic(u):
    s, i, r = u
    infections = 0.3 * s * i / 1e6
    return jnp.array([1e-4 * (i + r) - infections, infections - 0.1001 * i, 0.1 * i - 1e-4 * r])


def test_an_epidemic_keeps_its_population(tmp_path):
    field, file = hs.Field(epidemic), tmp_path / "land.db"
    land = hs.explore(field, [999e3, 1e3, 0], starts=[[5e5, 1, 0]], store=file)
    healthy = 1e6 * 0.1001 / 0.3
    endemic = [healthy, *(1e6 - healthy) * np.array([1, 1000]) / 1001]
    assert_same_points(land, [endemic, [1e6, 0, 0]], [0, 1], atol=1e-5)
    assert hs.load(file).evidence.conserved == 1 and "1 conserved total" in str(land.evidence)
    assert len(hs.explore(field, [5e5, 5e5, 0], store=file).points) == 2
    with pytest.raises(ValueError, match="other conserved totals"):
        hs.explore(field, [5e5, 1e3, 0], store=file)


def autocatalysis(c):
    units = np.array([1e-3, 1e-9, 1e-6], c.dtype)
    a, b, waste = c * units
    growth, decay, renewal = 1000 * a * b, b / 2, 50 * waste
    return jnp.array([renewal - growth, growth - decay, decay - renewal]) / units


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_far_jumps_leave_the_total_as_it_was(dtype, rtol):
    land = hs.explore(hs.Field(autocatalysis), np.array([1, 0, 0], dtype), max_points=5)
    assert land.counts() == {0: 1, 1: 1}
    [stable] = [point for point in land.points if point.index == 0]
    np.testing.assert_allclose(stable.x, [0.5, 5e5 / 1.01, 5 / 1.01], rtol=rtol)


def test_weights_are_as_good_as_the_sampled_forces():
    """In float32, against the best fit to the same samples in float64."""
    weights = np.array([1, 1e-3, 1])
    flows = np.random.default_rng(0).uniform(0, 1, (200, 15, 2))
    rates = np.dstack([flows, -flows @ weights[:2]]).astype(np.float32)
    found = jax.vmap(steady_mixtures, (0, None))(rates, np.full(3, 2e-7, np.float32))
    assert found.dtype == np.float32 and not found[:, :2].any()
    best = np.linalg.svd(rates.astype(float))[2]
    errors = [np.abs(rows[:, 2, 1] / rows[:, 2, 0] - weights[1]) for rows in (found, best)]
    assert np.mean(errors[0]) < 2 * np.mean(errors[1])


@pytest.mark.parametrize("phases", [1, 2])
def test_a_total_is_kept_beside_periodic_coordinates(phases):
    """One phase has two equilibria. Two keep their sum, and have each of two lags in two places."""

    def force(x):
        lag = x[3] - jnp.sum(x[4:])
        return jnp.append(autocatalysis(x[:3]), jnp.sin(lag) * jnp.array([-1, 1])[:phases])

    field = hs.Field(force, space=hs.Torus([np.inf] * 3 + [2 * np.pi] * phases))
    land = hs.explore(field, [1, 0, 0] + [0.1] * phases, max_points=12)
    assert land.counts() == {0: phases, 1: 2 * phases, 2: phases}
    totals = [point.x[:3] @ np.array([1, 1e-6, 1e-3]) for point in land.points]
    np.testing.assert_allclose(totals, 1, rtol=1e-11)  # the weights are measured


class Detour(hs.Method):
    """Far round the torus and back, before it follows the force."""

    def init(self, x):
        return jnp.int32(0)

    def step(self, here, count):
        far = 1e13 * (1.0 * (count == 0) - (count == 1)) * jnp.array([1, -1 / 3])
        return far + 0.5 * here.reflected_force * (count > 1), count + 1


def test_a_far_way_round_leaves_a_total_of_phases_as_it_was():
    def force(x):
        return jnp.sin(x[0] - x[1]) * jnp.array([-1, 1 / 3])

    field = hs.Field(force, space=hs.Torus(2 * np.pi), scale=1.0)
    found = hs.find_saddle(field, [1.1, 0.7], 0, method=Detour())
    assert found.success
    np.testing.assert_allclose(found.x, [0.8, 0.8], rtol=1e-10)


def test_a_phase_with_a_small_weight_counts_in_a_total():
    space = hs.Torus([np.inf, 2 * np.pi])
    winch = hs.Field(lambda x: jnp.sin(x[1]) * jnp.array([-1e-5, 1]), space=space, scale=1.0)
    np.testing.assert_allclose(
        hs.find_saddle(winch, [1.0, 2.0], 0).x, [1 - 1e-5 * (np.pi - 2), np.pi]
    )


def enzyme(c, xp=jnp):
    free, substrate, bound, product = c
    binding, release = 1e6 * free * substrate - 10 * bound, 5 * bound - 1e3 * free * product
    return xp.array([release - binding, -binding, binding - release, release])


@pytest.mark.parametrize(
    "system", [hs.Field(enzyme), hs.BlackBox(field=lambda c: enzyme(c, np))], ids=["jax", "numpy"]
)
def test_two_totals_agree_with_the_flow(system):
    x0 = [1e-6, 1e-3, 0, 0]
    flow = solve_ivp(lambda _, c: enzyme(c, np), (0, 1e4), x0, "Radau", rtol=1e-10, atol=1e-18)
    s = hs.find_saddle(system, x0, 0)
    assert s.success and (s.conserved, s.nullity, len(s.eigenvalues)) == (2, 0, 2)
    np.testing.assert_allclose(s.x, flow.y[:, -1], rtol=1e-7)


def network(z, p):
    """Random reactions among six species, which conserve the first two rows of `p["weights"]`."""
    unit, mixing = p["unit"], jnp.linalg.inv(p["weights"])[:, 2:]
    free = p["weights"][2:] @ (z / unit)
    return unit * (mixing @ (1 - free - 0.3 * jnp.tanh(p["rates"] @ (z / unit))))


NETWORK = hs.Field(network)


@pytest.mark.parametrize("seed", range(6))
def test_random_totals_in_random_units(seed):
    rng = np.random.default_rng(seed)
    weights = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    p = {
        "unit": 10 ** rng.uniform(-8, 8, 6),
        "weights": weights,
        "rates": rng.normal(size=(4, 6)) / 2,
    }
    x0 = rng.normal(size=6)
    s = hs.find_saddle(NETWORK, p["unit"] * x0, 0, args=p)
    assert s.success and (s.conserved, s.nullity) == (2, 0)
    np.testing.assert_allclose(weights[:2] @ (s.x / p["unit"] - x0), 0, atol=1e-10)


@pytest.mark.slow
def test_a_large_grid_keeps_the_sum_of_its_components():
    def field(u):
        spreading = 50 * (jnp.roll(u, 1, 1) - 2 * u + jnp.roll(u, -1, 1))
        return np.array([[1.0], [-2.0]]) * (u[1] - u[0] - u[0] ** 2) + spreading

    x0 = 1 + 0.1 * np.random.default_rng(0).normal(size=(2, 300))
    s = hs.find_saddle(hs.Field(field), x0, 0)
    assert s.success and (s.conserved, s.nullity) == (1, 0)
    assert s.x.sum(axis=1) @ np.array([2, 1]) == pytest.approx(x0.sum(axis=1) @ [2, 1], rel=1e-12)


def test_a_slow_leak_and_a_plateau_are_no_totals():
    def field(u, p):
        return (
            p[0] * (u[1] - u[0]) * jnp.array([1, -1])
            + p[1] * (1 - u)
            + p[2] * jnp.array([jnp.exp(-(u[0] ** 2)), -u[1]])
        )

    system = hs.Field(field)
    s = hs.find_saddle(system, [3.0, 0.0], 0, args=np.array([1, 1e-9, 0]))
    assert s.success and s.conserved == 0 and np.allclose(s.x, 1)
    assert (
        hs.find_saddle(system, [40.0, 1.0], 0, args=np.array([0, 0, 1.0])).status == hs.Status.FLAT
    )


def test_totals_can_be_left_free():
    with pytest.warns(UserWarning, match="continuous families"):
        s = hs.find_saddle(hs.Field(EXCHANGE.fn, conserved=False), [3.0, 0.0], 0, args=1.0)
    assert s.success and (s.conserved, s.nullity) == (0, 1)


def rigid_body(w):
    return jnp.array([w[1] * w[2], -2 * w[0] * w[2], w[0] * w[1]])


@pytest.mark.slow
def test_a_nonlinear_invariant_is_met_with_level_set():
    x0 = np.array([0.1, 1.0, 0.1])
    for call in hs.explore, lambda *given: hs.find_saddle(*given, 1):
        with pytest.warns(UserWarning, match="LevelSet") as caught:
            call(hs.Field(rigid_body), x0)
        assert "symmetry" not in str(caught[0].message).lower()
    held = hs.Field(rigid_body, space=hs.LevelSet(lambda w: w @ w - x0 @ x0))
    with warnings.catch_warnings(action="error"):
        s = hs.find_saddle(held, x0, 1)
    np.testing.assert_allclose(s.x, [0, np.linalg.norm(x0), 0], atol=1e-12)


def lines(w, kind):
    """Fields whose equilibria fill lines, along which a nonlinear quantity is conserved."""
    x, y, z = w
    turn = jnp.cross(w, jnp.array([0, 0, 1.0]))
    fields = {
        "body": rigid_body(w),
        "spin": turn + 0.3 * jnp.cross(w, turn),
        "outbreak": jnp.array([-0.3 * x * y, 0.3 * x * y - 0.1 * y, 0.1 * y]),
        "decay": jnp.array([-x * y, -2 * x * y * y, -z]),
    }
    return jnp.stack(list(fields.values()))[kind]


LINES = hs.Field(lines)


@pytest.mark.parametrize("kind", range(4))
@pytest.mark.parametrize("x0", [[0.1, 1, 0.1], [0.9, 0.1, 0.3]], ids=str)
def test_a_line_of_equilibria_is_named_and_not_listed_point_by_point(kind, x0):
    with pytest.warns(UserWarning, match="LevelSet"):
        land = hs.explore(LINES, x0, args=np.array(kind), max_points=7)
    assert len(land.points) < 7 and all(point.nullity for point in land.points)


def test_every_point_of_a_line_passes_although_the_slope_across_it_grows():
    susceptible = np.linspace(0.02, 0.28, 200)
    line = np.stack([susceptible, 0 * susceptible, 1.3 - susceptible], axis=1)
    with pytest.warns(UserWarning, match="continuous families"):
        found = hs.find_saddles(LINES, line, 0, args=np.array(2), max_steps=0)
    assert found.success.all() and (found.nullity == 1).all()


def test_the_rounding_of_a_neighbour_is_no_eigenvalue():
    ys = -np.geomspace(1e-7, 1e-4, 40)
    spectra = jax.vmap(lambda y: hs.classify(LINES, jnp.array([1e-28, y, 0]), args=np.array(3)))(ys)
    assert (spectra.index == 1).all() and (spectra.nullity == 1).all()
