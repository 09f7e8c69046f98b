import csv
import json

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.distance import cdist

import jaxhisd as hs
from jaxhisd.cli import main
from tests.paths.checks import assert_unbroken
from tests.truth import positions, reference

MULLER = hs.models.muller_brown()
DEEPEST, SECOND = [-0.5, 1.5], [0.6, 0.0]


def muller_force(_, p):
    x, y = p[0] - np.array([1, 0, -0.5, -1]), p[1] - np.array([0, 0.5, 1.5, 1])
    a, b, c = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
    terms = np.array([-200, -100, -170, 15]) * np.exp(a * x * x + b * x * y + c * y * y)
    return -np.array([terms @ (2 * a * x + b * y), terms @ (b * x + 2 * c * y)])


@pytest.fixture(scope="module")
def route():
    return hs.connect(MULLER, DEEPEST, SECOND)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_muller_brown_is_crossed_through_its_third_minimum(route):
    rows = reference("muller-brown")
    rows = rows[np.argsort(rows["energy"])][[0, 4, 2, 3, 1]]
    assert_unbroken(route, MULLER.fn)
    np.testing.assert_allclose([point.x for point in route.points], positions(rows), atol=1e-7)
    assert route.barrier == pytest.approx(rows["energy"][1] - rows["energy"][0], abs=1e-7)


def test_the_path_is_that_of_steepest_descent(route):
    times = np.geomspace(1e-6, 0.2, 20_000)
    flows = [
        solve_ivp(muller_force, (0, 0.2), start, t_eval=times, rtol=1e-9, atol=1e-12).y.T
        for saddle in route.points[1::2]
        for start in (saddle.x + 1e-5, saddle.x - 1e-5, saddle.x + [1e-5, 0], saddle.x - [1e-5, 0])
    ]
    assert cdist(route.x, np.vstack(flows)).min(axis=1).max() < 2e-3


def test_a_rate_needs_a_saddle_that_leads_down_to_the_minimum(route, monkeypatch):
    deepest, _, third, lower, second = route.points
    expected = hs.eyring_kramers(MULLER, third.x, lower.x, 10.0).rate
    for pair in (deepest, lower), (deepest.x, lower.x):
        with pytest.raises(ValueError, match="does not lead down") as refusal:
            hs.eyring_kramers(MULLER, *pair, 10.0)
        assert "-80.7678" in str(refusal.value) and "-108.1667" in str(refusal.value)
    monkeypatch.delattr("jaxhisd.paths.rates.require_joined")
    for points in route.points, route.landscape.route(deepest.id, second.id).points:
        assert hs.eyring_kramers(MULLER, *points[2:4], 10.0).rate == pytest.approx(expected)


def ring(p, args):
    """Wells at (±1, 0) on a ring round a hill. Its passes are at (0, ±1), of heights 1 ± tilt."""
    x, y = p
    squared = x**2 + y**2
    sine = y / jnp.sqrt(squared + 1e-4)
    valley = 6 * (squared - 1) ** 2 + sine**2 + args["tilt"] * sine**3
    return jnp.where(jnp.abs(x) < args["wall"], jnp.nan, valley)


@pytest.mark.parametrize("tilt", [0.3, -0.3])
@pytest.mark.parametrize("seed", range(2))
def test_the_lower_of_two_ways_round_a_hill_is_taken(tilt, seed):
    args = {"tilt": tilt, "wall": 0.0}
    route = hs.connect(ring, [-1.1, 0], [0.9, 0], args=args, seed=seed)
    assert_unbroken(route, lambda x: ring(x, args))
    np.testing.assert_allclose(route.points[1].x, [0, -np.sign(tilt)], atol=1e-3)
    assert route.barrier == pytest.approx(0.7, abs=1e-3)


def test_a_gap_is_named_and_its_pieces_are_kept():
    route = hs.connect(ring, [-1.1, 0], [0.9, 0], args={"tilt": 0.0, "wall": 0.3})
    assert not route.success and np.isnan(route.barrier)
    np.testing.assert_allclose([point.x for point in route.gaps[0]], [[-1, 0], [1, 0]], atol=1e-7)
    assert "minima 0 and 1" in route.message and route.pieces == [slice(0, 1), slice(1, 2)]
    assert "not linked" in hs.plot.profile(route).get_title()


def test_an_interrupt_keeps_the_links_that_were_found(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxhisd.paths.linker.Linker._welcome", interrupt)
    route = hs.connect(MULLER, DEEPEST, [0.0, 0.5])
    assert route.landscape.evidence.stopped == "interrupted"
    assert_unbroken(route, MULLER.fn)


def test_one_basin_needs_no_saddle():
    route = hs.connect(MULLER, DEEPEST, [-0.7, 1.3])
    assert route.success and route.barrier == 0 and len(route.points) == len(route.x) == 1


@pytest.mark.parametrize(
    ("b", "options", "words"),
    [
        ([0.0, np.nan], {}, "b holds NaN"),
        ([0.1, 0.0], {}, "b is no usable state"),
        ([0.9, 0.0], {"max_seconds": -1}, "max_seconds"),
    ],
)
def test_a_wrong_call_names_its_argument(b, options, words):
    with pytest.raises(ValueError, match=words):
        hs.connect(ring, [-1.1, 0], b, args={"tilt": 0.0, "wall": 0.3}, **options)


def test_ends_of_different_shapes_are_refused():
    with pytest.raises(ValueError, match="b has shape"):
        hs.connect(MULLER, DEEPEST, [1.0, 1.0, 1.0])


def test_a_route_joins_a_landscape_and_a_store(route):
    land = hs.explore(MULLER, SECOND, starts=[DEEPEST], max_index=0, max_points=2, upward=False)
    with pytest.raises(ValueError, match="hs.connect"):
        land.route(0, 1)
    land.save("two.db")
    for joined in land, hs.load("two.db"):
        joined.add(route)
        joined.add(route)
        assert (len(joined.points), len(joined.edges)) == (5, 4)
        assert joined.route(1, 0).barrier == pytest.approx(route.barrier)
    hs.connect(MULLER, *land.points[:2], store="two.db")
    assert hs.load("two.db").route(1, 0).barrier == pytest.approx(route.barrier)
    assert_unbroken(hs.connect(MULLER, DEEPEST, SECOND, store="two.db"), MULLER.fn)
    assert hs.explore(MULLER, SECOND, store="two.db").counts() == {0: 3, 1: 2}
    with pytest.raises(ValueError, match="another system"):
        land.add(hs.connect(ring, [1, 0], [1, 0], args={"tilt": 0.0, "wall": 0.0}))


def test_exports_hold_the_path(route):
    for suffix in "csv", "json", "npz":
        route.export(f"path.{suffix}")
    with open("path.csv") as stream:
        rows = list(csv.DictReader(stream))
    np.testing.assert_array_equal([[float(r["x[0]"]), float(r["x[1]"])] for r in rows], route.x)
    assert "".join(row["index"] for row in rows) == "01010"
    with open("path.json") as stream:
        assert [row["energy"] for row in json.load(stream)["path"]] == route.energy.tolist()
    np.testing.assert_array_equal(np.load("path.npz")["x"], route.x)
    with pytest.raises(ValueError, match="XYZ holds particles"):
        route.export("path.xyz")


def test_figures_show_the_path_and_its_points(route):
    profile, surface = hs.plot.profile(route), hs.plot.surface(MULLER, route)
    np.testing.assert_array_equal(profile.lines[0].get_xydata().T, [route.arclength, route.energy])
    np.testing.assert_array_equal(surface.lines[-1].get_xydata(), route.x)
    marks = [mark for mark in surface.collections if mark.get_label() == "index 1"]
    np.testing.assert_array_equal(marks[0].get_offsets(), [p.x for p in route.points[1::2]])
    movie = hs.plot.animate(MULLER, route, max_frames=2)
    movie.save("route.gif", writer="pillow")
    assert f"arc length {route.arclength[-1]:.4g}" in plt.gcf().axes[0].get_title()


def test_the_command(route, capsys):
    ends = ["connect", "muller-brown", "--no-cache", "--start", "-0.5,1.5"]
    assert main([*ends, "--end", "0.6,0", "--json", "--plot", "p.png", "--export", "p.npz"]) == 0
    assert json.loads(capsys.readouterr().out)["barrier"] == pytest.approx(route.barrier)
    assert np.load("p.npz")["index"].tolist() == [0, 1, 0, 1, 0] and plt.imread("p.png").size
    assert main(ends) == 2 and "two states" in capsys.readouterr().err
    assert main([*ends, "--end", "0.6,0", "--export", "p.xyz"]) == 2
    assert "XYZ holds particles" in capsys.readouterr().err
