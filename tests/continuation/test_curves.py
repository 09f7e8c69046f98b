"""Events in a plane of two parameters, against closed forms."""

import csv
import json
from types import SimpleNamespace

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.cli import main
from tests.continuation.systems import lorenz

thorough = pytest.mark.thorough
BUDWORM = hs.Field(lambda x, a: a["r"] * x * (1 - x / a["k"]) - x**2 / (1 + x**2))
ARGS, OVER = {"r": 0.5, "k": 10.0}, {"k": (2, 20), "r": (0, 1)}


def events_of(system, x0, key, over, args):
    return hs.follow(system, x0, over=over, parameter=key, args=args, explore_at=[]).events


@pytest.fixture(scope="module")
def fold():
    return events_of(BUDWORM, [0.5], "r", (0.1, 1), ARGS)[0]


@pytest.fixture(scope="module")
def budworm(fold):
    return hs.follow_event(BUDWORM, fold, over=OVER, args=ARGS)


def test_the_budworm_has_a_cusp(budworm):
    [cusp], x = budworm.events, budworm.x[:, 0]
    assert cusp.kind == "cusp" and cusp.x[0] == pytest.approx(3**0.5, abs=1e-8)
    assert cusp.parameters == pytest.approx({"k": 27**0.5, "r": 27**0.5 / 8}, abs=1e-12)
    np.testing.assert_allclose(budworm.parameters["r"], 2 * x**3 / (1 + x**2) ** 2, atol=1e-11)
    np.testing.assert_allclose(budworm.parameters["k"], 2 * x**3 / (x**2 - 1), atol=1e-10)
    assert budworm.ends == ("range", "range") and list(budworm.parameters["k"][[0, -1]]) == [20, 20]


def test_the_phase_diagram_and_the_exports(budworm, tmp_path):
    ax, (k, r) = hs.plot.phase_diagram([budworm]), budworm.parameters.values()
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [k, r])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), [[27**0.5, 27**0.5 / 8]])
    plt.close("all")
    budworm.export(tmp_path / "c.csv")
    budworm.export(tmp_path / "c.json")
    rows = list(csv.DictReader((tmp_path / "c.csv").read_text().splitlines()))
    assert [float(row["parameters.r"]) for row in rows] == r.tolist()
    [data] = json.loads((tmp_path / "c.json").read_text())["curves"]
    assert data["events"][0]["parameters"] == budworm.events[0].parameters


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"over": (0, 1)}, "two entries"),
        ({"over": {"r": (0, 1), "c": (0, 1)}}, "no 'c'"),
        ({"over": {"r": (0, 1), "k": (2, 2)}}, "different"),
        ({"over": {"r": (0, 1), "k": (2, 5)}}, "outside"),
        ({"over": {"c": (0, 1), "k": (2, 20)}, "args": ARGS | {"c": 0.5}}, "varying 'r'"),
        ({"args": None}, "value of k"),
        ({"args": ARGS | {"k": 12.0}}, "no regular fold"),
        ({"event": 0.38}, "diagram's events"),
    ],
)
def test_a_wrong_call_is_explained(fold, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        hs.follow_event(BUDWORM, **{"event": fold, "over": OVER, "args": ARGS} | options)


def test_a_hopf_curve_ends_on_a_fold_curve():
    system = hs.Field(lambda u, a: jnp.array([u[1], a[0] + (a[1] + u[0] - u[1]) * u[0]]))
    over, args = {0: (-1, 1), 1: (-2, 1)}, (0.0, -1.0)
    events = events_of(system, [-1.0, 0], 0, (-1, 1), args)
    hopf, fold = (hs.follow_event(system, event, over=over, args=args) for event in events)
    assert (hopf.kind, hopf.ends) == ("hopf", ("range", "bogdanov-takens"))
    np.testing.assert_allclose(hopf.frequency**2, -hopf.parameters[1], atol=1e-10)
    np.testing.assert_allclose(fold.parameters[0], fold.parameters[1] ** 2 / 4, atol=1e-10)
    for [event] in hopf.events, fold.events:
        assert event.kind == "bogdanov-takens"
        assert event.parameters == pytest.approx({0: 0, 1: 0}, abs=1e-9)


@thorough
def test_lorenz_keeps_its_pitchfork_and_moves_its_hopf_point():
    system, args = hs.Field(lorenz), {"r": 28.0, "sigma": 10.0}
    for event in events_of(system, [1.0, 1, 1], "r", (0, 30), args):
        curve = hs.follow_event(system, event, over={"sigma": (1, 20), "r": (0, 99)}, args=args)
        s, r = curve.parameters.values()
        exact = 1 if event.kind == "branch" else s * (s + 17 / 3) / (s - 11 / 3)
        np.testing.assert_allclose(r, exact, rtol=1e-10)
        assert curve.ends == ("range", "range") and s[-1] == 20


@thorough
@pytest.mark.parametrize("size", [1, 2])
def test_a_branch_point_closes_on_itself_unless_its_symmetry_is_broken(size):
    def energy(x, a):
        y = x - a.b  # so that the symmetric state moves
        return jnp.sum(y**4 / 4 - (1 - a.a**2 - a.b**2) * y**2 / 2 + a.tilt * y)

    args = SimpleNamespace(a=0.0, b=0.5, tilt=0.0)
    event = events_of(energy, np.full(size, 0.5), "a", (0, 2), args)[0]
    curve = hs.follow_event(energy, event, over={"a": (-2, 2), "b": (-2, 2)}, args=args)
    a, b = curve.parameters.values()
    np.testing.assert_allclose([a**2 + b**2, curve.x[:, 0]], [1 + 0 * a, b], atol=1e-9)
    assert curve.ends == ("closed", "closed") and np.ptp(np.unwrap(np.angle(a + 1j * b))) > 6.28
    with pytest.raises(ValueError, match="breaks this branch point"):
        hs.follow_event(energy, event, over={"a": (-2, 2), "tilt": (-1, 1)}, args=args)


@thorough
def test_a_fold_of_a_ring_of_states():
    def energy(z, a):
        r2 = jnp.sum((z * z.conj()).real)
        return r2**3 / 3 - a["b"] * r2**2 / 2 - a["p"] * r2

    system, args = hs.Energy(energy, symmetry=hs.Phase()), {"p": 0.0, "b": 1.0}
    fold = events_of(system, np.array([0.6 + 0.8j]), "p", (-1, 1), args)[0]
    curve = hs.follow_event(system, fold, over={"p": (-1, 1), "b": (0.5, 3)}, args=args)
    np.testing.assert_allclose(curve.parameters["p"], -(curve.parameters["b"] ** 2) / 4, atol=1e-9)
    assert curve.ends == ("range", "range")


@thorough
def test_the_command_follows_each_curve_once(capsys, tmp_path):
    flags = f"--field --over -1,1 --param b=1 --second b=-1,2 --json --plot {tmp_path / 'p.png'}"
    assert main(["follow-event", "p + b*x - x^3", *flags.split()]) == 0
    [curve] = json.loads(capsys.readouterr().out)["curves"]
    assert curve["events"][0]["parameters"] == pytest.approx({"p": 0, "b": 0}, abs=1e-9)
    assert (tmp_path / "p.png").stat().st_size
    assert main(["follow-event", "p + b*x - x^3", "--over", "0,1", "--second", "b=0,1"]) == 2
    assert "--param b=VALUE" in capsys.readouterr().err
