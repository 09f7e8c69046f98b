"""A black box is called as its author would call it: in float64, on their thread and settings."""

import sqlite3
import threading

import jax
import numpy as np
import optax
import pytest

import jaxhisd as hs
from jaxhisd.problem import binding
from jaxhisd.problem.black_box import precision

BARRIER, TOTAL = 0.4015, -2e5


def gradient(x, depth=BARRIER):
    return np.array([4 * depth * x[0] * (x[0] ** 2 - 1), 2 * x[1]])


def energy(x):
    return TOTAL + BARRIER * (x[0] ** 2 - 1) ** 2 + x[1] ** 2


CALLS = {
    "find_saddle": lambda box: hs.find_saddle(box, [0.3, 0.2], 1),
    "euler": lambda box: hs.find_saddle(box, [0.3, 0.2], 1, method="euler"),
    "find_saddles": lambda box: hs.find_saddles(box, [[0.3, 0.2]] * 9, 1),
    "connect": lambda box: hs.connect(box, [-1.0, 0.0], [1.0, 0.0]),
    "simulate": lambda box: hs.simulate(box, [0.3, 0.2], 1, dt=0.1, t_end=1),
    "simulate_batch": lambda box: hs.simulate_batch(box, [[0.3, 0.2]] * 3, 1, dt=0.1, t_end=1),
}
THOROUGH = {"follow": lambda box: hs.follow(box, [0.3, 0.2], over=(1, 2), explore_at=[1])}


@pytest.mark.parametrize("name", [*CALLS, pytest.param("follow", marks=pytest.mark.thorough)])
def test_it_is_called_in_float64_on_the_callers_thread(name):
    seen, database = set(), sqlite3.connect(":memory:")

    def watched(x, *args):
        database.execute("SELECT 1")  # raises on any other thread
        seen.add((threading.current_thread(), jax.config.jax_enable_x64, x.tobytes()))
        return gradient(x, *args)

    with jax.enable_x64(False):
        (CALLS | THOROUGH)[name](hs.BlackBox(watched))
    assert {call[:2] for call in seen} == {(threading.current_thread(), False)}
    xs = np.frombuffer(b"".join(call[2] for call in seen))
    assert np.mean(xs != xs.astype(np.float32)) > 0.3


def test_a_large_total_energy_keeps_its_digits():
    box = hs.BlackBox(gradient, energy=energy)
    with jax.enable_x64(False):
        saddle = hs.find_saddle(box, jax.numpy.array([0.3, 0.2]), 1)
        assert saddle.energy - TOTAL == pytest.approx(BARRIER, abs=1e-9)
        assert hs.classify(box, [0, 0]).energy - TOTAL == pytest.approx(BARRIER, abs=1e-9)
        assert CALLS["connect"](box).barrier == pytest.approx(BARRIER, abs=1e-9)


def test_a_store_in_single_precision_still_resumes(tmp_path, monkeypatch):
    box, file = hs.BlackBox(gradient), tmp_path / "single.db"
    with jax.enable_x64(False):
        with monkeypatch.context() as patch:
            for module in binding, precision:
                patch.setattr(module, "takes_float64", lambda system: False)
            hs.explore(box, [0.3, 0.2], store=file, max_points=1)
        assert hs.load(file).points[0].x.dtype == np.float32
        with pytest.warns(UserWarning, match="holds float32 points"):
            assert hs.explore(box, [0.3, 0.2], store=file).counts() == {0: 2, 1: 1}


def test_it_keeps_the_callers_handling_of_overflow_and_may_search_itself():
    seen = set()

    def nested(x):
        seen.add(np.geterr()["over"])
        if "inner" not in seen:
            seen.add("inner")
            assert hs.simulate(hs.models.eckhardt(), [1.5, 1.2], 1, dt=0.1, t_end=0.2).finite
        return gradient(x)

    with np.errstate(over="raise"):
        assert hs.find_saddle(hs.BlackBox(nested), [0.3, 0.2], 1).success
    assert seen == {"raise", "ignore", "inner"}  # a probe that no search asked for may overflow


@pytest.mark.parametrize("name", ["find_saddle", "simulate"])
def test_ctrl_c_within_a_call_comes_through(name):
    def interrupted(x):
        if box.calls > 30:
            raise KeyboardInterrupt
        return gradient(x)

    box = hs.BlackBox(interrupted)
    with pytest.raises(KeyboardInterrupt):
        CALLS[name](box)
    assert box.calls == 31


def test_a_large_integer_for_each_start_arrives_whole():
    seen, seeds = set(), [2**40 + 1, 2**40 + 2]
    box = hs.BlackBox(lambda x, seed: seen.add(int(seed)) or gradient(x))
    found = hs.find_saddles(box, [[0.3, 0.2]] * 2, 1, args=seeds, args_per_start=True)
    assert found.success.all() and seen == set(seeds)


def test_an_optimiser_compiles_its_steps_once(compilations):
    box, method = hs.BlackBox(lambda x, args: args["a"] * gradient(x)), optax.sgd(0.1)
    for a in 1.0, 1.5:
        compilations.clear()
        assert hs.find_saddle(box, [0.3, 0.2], 1, method=method, args={"a": a}).success
    assert not compilations
