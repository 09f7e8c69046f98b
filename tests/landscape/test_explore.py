"""Whole landscapes with defaults, against the reference lists."""

import itertools

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxhisd as hs
from tests.truth import (
    assert_same_levels,
    assert_same_points,
    cluster,
    jacobian,
    lj_energy,
    lj_gradient,
    positions,
    reference,
)

STARTS = {
    "muller-brown": [-0.5, 1.5],
    "eckhardt": [1.5, 1.2],
    "butterfly": [1.0, 1.0],
    "minyaev-quapp": [1.0, 1.0],
    "three-gene": [1.0, 1.0, 1.0],
}
BUTTERFLY = hs.models.butterfly()


@pytest.mark.parametrize("name", STARTS)
@pytest.mark.parametrize("seed", range(3))
def test_surfaces(name, seed):
    land, rows = (
        hs.explore(getattr(hs.models, name.replace("-", "_"))(), STARTS[name], seed=seed),
        reference(name),
    )
    assert_same_points(land, positions(rows), rows["index"])
    assert land.evidence.stopped == "exhausted" and land.evidence.unseen < 1
    assert networkx.is_weakly_connected(land.to_networkx())
    for saddle in (point for point in land.points if point.index == 1 and name != "eckhardt"):
        descents = [edge for edge in land.edges if edge.source == saddle.id]
        assert sorted((edge.kind, edge.branch) for edge in descents) == [("flow", -1), ("flow", 1)]
    if name == "minyaev-quapp":
        assert land.evidence.alternating_sum == land.evidence.euler_characteristic == 0


@pytest.mark.parametrize("seed", range(2))
def test_hypercube(seed):
    land = hs.explore(hs.models.hypercube(), [0.7, 0.9, -1.2, 0.4], seed=seed)
    corners = np.array(list(itertools.product([-1, 0, 1], repeat=4)))
    assert_same_points(land, corners, np.sum(corners == 0, axis=1))
    steps = [np.abs(land.points[e.source].x - land.points[e.target].x).sum() for e in land.edges]
    np.testing.assert_allclose(steps, np.ones(216))
    assert len({edge[:2] for edge in land.edges}) == 216


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "seeds"),
    [("lj4", 1), ("thomson5", 1)]
    + [
        pytest.param(name, 2, marks=pytest.mark.slow)
        for name in ("lj4", "lj6", "thomson5", "thomson6", "thomson7")
    ],
)
def test_clusters(name, seeds):
    system = hs.models.lennard_jones() if name.startswith("lj") else hs.models.thomson()
    for seed in range(seeds):
        land = hs.explore(system, cluster(int(name[-1]), seed) - 0.5, seed=seed)
        assert_same_levels(land, reference(name))


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [0.02, 0.01])
def test_allen_cahn_downward(kappa):
    land = hs.explore(hs.models.allen_cahn(kappa), np.zeros((64, 64)), upward=False)
    rows = reference("allen-cahn")
    rows = rows[rows["kappa"] == kappa]
    twins = rows[np.isin(rows["pattern"], ["uniform", "stripe", "diagonal"])]
    assert_same_levels(land, np.r_[rows, twins])


@pytest.mark.slow
def test_all_of_lj7():
    land, rows = hs.explore(hs.models.lennard_jones(), cluster(7, 1), seed=1), reference("lj7")
    listed = np.c_[rows["index"], rows["energy"]]
    found = np.array([(point.index, point.energy) for point in land.points])
    matches = np.abs(listed[:, None] - found).max(axis=2) < 2e-9
    assert (matches.sum(axis=1) == 1).all() and len(found) == len(listed)


def scipy_descents(gradient, x):
    unstable = np.linalg.eigh(jacobian(gradient, x))[1][:, 0]
    # Without a trace of noise, a symmetric descent would stop on the next saddle.
    noise = 1e-9 * np.random.default_rng(0).normal(size=x.size)
    for sign in 1, -1:
        flow = solve_ivp(
            lambda _, y: -np.ravel(gradient(y.reshape(x.shape))),
            (0, 300),
            x.ravel() + sign * 1e-4 * unstable + noise,
            "LSODA",
            rtol=1e-10,
            atol=1e-12,
        )
        yield flow.y[:, -1].reshape(x.shape)


@pytest.mark.parametrize("name", ["muller-brown", pytest.param("lj7", marks=pytest.mark.slow)])
def test_descents_agree_with_scipy(name):
    if name == "lj7":
        land = hs.explore(hs.models.lennard_jones(), cluster(7), max_index=2)
        energy, gradient = lj_energy, lj_gradient
        rows = reference("lj7")
        assert_same_levels(land, rows[rows["index"] <= 2])
    else:
        land = hs.explore(hs.models.muller_brown(), STARTS[name])
        energy = hs.models.muller_brown().fn
        gradient = jax.jit(jax.grad(energy))
    for saddle in (point for point in land.points if point.index == 1):
        ours = [
            land.points[e.target].energy
            for e in land.edges
            if e.source == saddle.id and e.kind == "flow"
        ]
        theirs = [energy(end) for end in scipy_descents(gradient, saddle.x)]
        np.testing.assert_allclose(sorted(ours), sorted(theirs), atol=1e-7)


def rescaled(x, args):
    factor, length, origin = args
    return factor * hs.models.muller_brown().fn((x - origin) / length)


@pytest.mark.thorough
@pytest.mark.parametrize("args", [(1e-20, 1e-10, 0.0), (1e12, 1e3, 0.0), (1.0, 1.0, 1e4)], ids=str)
def test_units_and_origin_do_not_matter(args):
    land, rows = (
        hs.explore(rescaled, args[1] * np.array([-0.5, 1.5]) + args[2], args=args),
        reference("muller-brown"),
    )
    assert_same_points(land, args[1] * positions(rows) + args[2], rows["index"], 1e-7 * args[1])


@pytest.mark.thorough
def test_evaporated_atoms_are_no_minimum_in_float32():
    land = hs.explore(hs.models.lennard_jones(), cluster(4).astype(np.float32))
    assert land.counts() == {0: 1, 1: 1, 2: 2, 3: 1, 4: 1}


def test_the_same_seed_gives_the_same_landscape():
    first, second = (hs.explore(BUTTERFLY, [1, 1], seed=5) for _ in range(2))
    assert [(p.x.tolist(), p.hits) for p in first.points] == [
        (p.x.tolist(), p.hits) for p in second.points
    ]
    assert first.edges == second.edges
    assert "9 points" in repr(first) and "not proof" in repr(first)


def test_route_takes_the_lowest_barrier():
    land = hs.explore(BUTTERFLY, [1, 1])
    left, right = sorted((p for p in land.points if p.energy < -5), key=lambda p: p.x[0])
    near = min(
        (p for p in land.points if p.index == 0), key=lambda p: np.abs(p.x - [-1.27, -0.63]).sum()
    )
    route = land.route(left, near)
    assert [p.index for p in route.points] == [0, 1, 0]
    assert route.barrier == pytest.approx(5.684802978 - 0.787734152)
    assert land.route(left.id, right.id).barrier == pytest.approx(5.684802978)
    with pytest.raises(ValueError, match="must be a minimum"):
        land.route(route.points[1], left)


def test_confirm_keeps_or_corrects_an_edge(tmp_path):
    hs.explore(BUTTERFLY, [1, 1]).save(tmp_path / "land.db")
    land = hs.load(tmp_path / "land.db")
    edge = next(e for e in land.edges if e.kind == "search" and abs(e.branch) == 2)
    with pytest.raises(TypeError, match="system="):
        land.confirm(edge)
    connection = land.confirm(edge, system=BUTTERFLY)
    assert connection.confirmed and connection.edge.kind == "flow" and connection.edge in land.edges
    assert connection.energy[0] == pytest.approx(0.0625) and connection.energy[-1] == pytest.approx(
        0, abs=1e-9
    )
    assert connection.arclength[-1] == pytest.approx(0.5, abs=1e-4)

    true = next(e for e in land.edges if land.points[e.source].index == 1)
    false = true._replace(
        target=next(p.id for p in land.points if p.index == 0 and p.id != true.target),
        kind="search",
    )
    land._contents.edges[land._contents.edges.index(true)] = false
    land._refresh()
    corrected = land.confirm(false)
    assert not corrected.confirmed and corrected.edge == true and false not in land.edges
    assert np.all(np.diff(corrected.energy) <= 1e-12)


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({"max_index": 1}, {0: 4, 1: 4}),
        ({"max_energy": -0.5}, {0: 4, 1: 2}),
        ({"bounds": ([0, -1], [3, 3])}, {0: 2, 1: 3, 2: 1}),
        ({"upward": False}, {0: 1}),
        ({"upward": False, "starts": [[0, 0.5]]}, {0: 4, 1: 4, 2: 1}),
    ],
    ids=str,
)
def test_limits(options, counts):
    assert hs.explore(BUTTERFLY, [2, 2.4], **options).counts() == counts


@pytest.mark.thorough
def test_bounds_on_a_torus_may_straddle_zero():
    land = hs.explore(hs.models.minyaev_quapp(), [1.0, 1.0], bounds=([-1.4, 0], [0.1, 1.6]))
    assert land.counts() == {0: 1, 1: 1, 2: 1}


def test_budgets():
    land = hs.explore(BUTTERFLY, [1, 1], max_points=5)
    assert len(land.points) == 5 and land.evidence.stopped == "max_points"
    assert hs.explore(BUTTERFLY, [1, 1], max_seconds=0).evidence.stopped == "max_seconds"


def test_a_discrete_symmetry_halves_the_butterfly():
    system = hs.Energy(BUTTERFLY.fn, symmetry=hs.Symmetry(lambda x: x * np.array([-1, 1])))
    assert hs.explore(system, [1, 1]).counts() == {0: 2, 1: 3, 2: 1}


@pytest.mark.thorough
def test_an_undeclared_symmetry_is_named_and_fills_no_budget():
    def hat(x):
        return (x[0] ** 2 + x[1] ** 2 - 1) ** 2 + x[2] ** 2

    with pytest.warns(UserWarning, match="rotation in the plane of coordinates 0 and 1"):
        land = hs.explore(hat, [0.5, 0.3, 0.2])
    assert sorted((p.index, p.nullity) for p in land.points) == [(0, 1), (2, 0)]


@pytest.mark.slow
def test_an_undeclared_cluster_symmetry():
    with pytest.warns(UserWarning, match=r"particles.*hs.Particles"):
        chains = [np.outer(np.roll([0, 1.1, -1.1], middle), [1, 0, 0]) for middle in range(3)]
        land = hs.explore(hs.models.lennard_jones().fn, cluster(3), starts=chains)
    assert sorted((p.index, p.nullity) for p in land.points) == [(0, 6), *3 * [(2, 5)]]
    # No rigid motion changes which atom is in the middle of a chain.
    chains = np.array([p.x - p.x.mean(axis=0) for p in land.points if p.index == 2])
    assert sorted(np.linalg.norm(chains, axis=2).argmin(axis=1)) == [0, 1, 2]


@pytest.mark.thorough
def test_degenerate_points_are_neither_merged_nor_repeated():
    land = hs.explore(lambda x: (x[0] ** 2 - 1) ** 4 + x[1] ** 2, [0.5, 0.5])
    assert_same_points(land, [[-1, 0], [0, 0], [1, 0]], [0, 1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (1, 0)}, "lower <= upper"),
        ({"bounds": ([0, 0, 0], 1)}, "bounds must be"),
        ({"bounds": ((-2, 2), (-2, 2))}, "two corners"),
        ({"max_points": 0}, "max_points"),
        ({"max_seconds": -1}, "max_seconds"),
        ({"starts": [[1, 2, 3]]}, "starts"),
    ],
)
def test_wrong_calls(options, words):
    with pytest.raises(ValueError, match=words):
        hs.explore(jnp.linalg.norm, [1, 1], **options)
