"""Calls on workers and in batches give what calls in turn give.

Functions are local, so that they reach a process without this module, which imports JAX.
"""

import contextlib
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxhisd as hs
from jaxhisd.cli import main

SIZE = 6
SLOPES = np.arange(1.0, SIZE + 1)
START, WELL = np.full(SIZE, 0.1), np.eye(SIZE)[0]


def wells(before=lambda x: None):
    """Minima at ±WELL and a saddle at 0. It takes one state, or several along a leading axis."""

    def gradient(x):
        before(x)
        return np.where(WELL > 0, x * x * x - x, SLOPES * x)

    def energy(x):
        return np.where(WELL > 0, (x * x - 1) * (x * x - 1) / 4, SLOPES * x * x / 2).sum(-1)

    return {"gradient": gradient, "energy": energy, "scale": 0.5}


def same(first, second):
    for a, b in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        np.testing.assert_array_equal(a, b)


def searched(box, **options):
    found = hs.find_saddle(box, START, 1, **options)
    return found.x, found.eigenvalues, int(found.status), box.calls


def several(box, **options):
    found = hs.find_saddles(box, [START, -2 * START, START, 3 * START], 1, **options)
    return found.x, found.status, found.gradients, box.calls


def connected(box, **options):
    route = hs.connect(box, WELL + 0.1, 0.1 - WELL, **options)
    return [point.x for point in route.points], route.x, route.energy, route.message, box.calls


def explored(box, **options):
    land = hs.explore(box, START, max_index=1, **options)
    return [(point.x, point.hits) for point in land.points], list(land.edges), box.calls


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(4) as executor:
        yield executor


def test_processes_find_the_known_route_with_the_same_calls():
    box = hs.BlackBox(**wells(), workers=2)
    result = connected(box)
    np.testing.assert_allclose(result[0], [WELL, 0 * WELL, -WELL], atol=1e-6)
    same(result, connected(hs.BlackBox(**wells())))


@pytest.mark.parametrize(
    "job", [several, connected, pytest.param(explored, marks=pytest.mark.slow)]
)
def test_the_order_in_which_calls_end_changes_nothing(job, threads):
    rng = np.random.default_rng(0)
    box = hs.BlackBox(**wells(lambda x: time.sleep(1e-3 * rng.random())), workers=threads)
    same(job(box), job(hs.BlackBox(**wells())))


@settings(max_examples=15)
@given(
    job=st.sampled_from([searched, several, connected]),
    most=st.integers(1, 400),
    batch=st.sampled_from([False, 3, True]),
    parallel=st.booleans(),
)
def test_a_budget_holds_and_buys_the_same(threads, job, most, batch, parallel):
    def outcome(box):
        try:
            return job(box, max_calls=most)
        except ValueError as error:
            return str(error)

    states, functions = [], wells()

    def counted(fn):
        return lambda x: states.extend(np.atleast_2d(x)) or fn(x)

    box = hs.BlackBox(
        counted(functions["gradient"]),
        energy=counted(functions["energy"]),
        scale=0.5,
        workers=threads if parallel else None,
        batch=batch,
    )
    same(outcome(box), outcome(hs.BlackBox(**functions)))
    assert 0 < len(states) <= most


def test_four_calls_are_under_way_at_once(threads):
    meeting, met = threading.Barrier(4), []

    def meet(x):
        with contextlib.suppress(threading.BrokenBarrierError):
            meeting.wait(0.05)
            met.append(x)
        if meeting.broken:
            meeting.reset()

    hs.classify(hs.BlackBox(**wells(meet), workers=threads), 0 * START)
    assert len(met) >= 4


def test_columns_images_and_searches_come_in_batches():
    batches, callers = [], set()

    def note(x):
        batches.append(x)
        callers.add(threading.current_thread())

    box = hs.BlackBox(**wells(note), batch=True)
    np.testing.assert_allclose(hs.classify(box, 0 * START).eigenvalues, [-1, *SLOPES[1:]], 1e-4)
    assert any(x.shape == (SIZE, SIZE) and np.linalg.matrix_rank(x) == SIZE for x in batches)
    connected(box)
    assert any(len(x) == 5 and np.all(np.diff(x[:, 0]) < -0.2) for x in batches)  # the string
    assert any(len(x) == 2 and x[0, 0] > 0.9 and x[1, 0] < -0.8 for x in batches)  # the ends
    assert box.calls == sum(map(len, batches)) and callers == {threading.current_thread()}
    batches.clear()
    hs.find_saddles(hs.BlackBox(**wells(note), batch=3), np.outer([1, 2, 3, 4], START), 1)
    assert max(map(len, batches)) == 3 and np.mean([len(x) for x in batches]) > 2.5


def test_a_batch_of_pytrees_has_one_value_of_args():
    def gradient(x, shift):
        assert np.ndim(shift) == 0 and x["z"].shape == (len(x["a"]), 2)
        return {"a": shift - x["a"], "z": x["z"] - 1j}

    starts = {"a": np.zeros(3), "z": np.ones((3, 2), complex)}
    box = hs.BlackBox(gradient, batch=True)
    found = hs.find_saddles(box, starts, 1, args=np.arange(3.0), args_per_start=True)
    np.testing.assert_allclose(found.x["a"], [0, 1, 2], atol=1e-8)
    np.testing.assert_allclose(found.x["z"], 1j, atol=1e-8)


@pytest.mark.slow
def test_compiled_code_reaches_the_workers(threads):
    def results(box):
        path = hs.simulate(box, START, 1, dt=0.1, t_end=0.5)
        steps = several(box, method=hs.FixedStep(0.2), tol=1e-4)[:2]
        return path.x, steps, jax.jit(lambda x: hs.find_saddle(box, x, 1).x)(START)

    same(results(hs.BlackBox(**wells(), workers=threads)), results(hs.BlackBox(**wells())))


def test_an_exception_arrives_whole():
    class Diverged(Exception):
        def __init__(self, cycles, *, log):
            super().__init__(f"after {cycles} cycles")
            self.log, self.lock = log, threading.Lock()

    def check(x):
        if x[0] < -0.5:
            raise Diverged(7, log="scf.out")

    with pytest.raises(Diverged, match="^after 7 cycles") as caught:
        connected(hs.BlackBox(**wells(check), workers=2))
    assert caught.value.log == "scf.out" and caught.value.last_x.shape == (SIZE,)
    assert "in check" in str(caught.value.__cause__)


@pytest.mark.parametrize("batch", [False, True])
def test_failures_mean_the_same(batch, threads):
    def check(x):
        if np.any((x[..., 1] > 1e-9) & (np.abs(x[..., 1]) < 1e-3)):  # beside the saddle
            raise KeyError("no force")

    def result(**options):
        box = hs.BlackBox(**wells(check), failures=KeyError, **options)
        with pytest.warns(UserWarning) as warned:
            found = hs.classify(box, 0 * START)
        with pytest.raises(KeyError):
            hs.find_saddle(box, 1e-3 * START, 1)
        return found.eigenvalues, str(warned[0].message)

    expected = result()
    assert "no force" in expected[1]
    same(result(workers=threads, batch=batch), expected)


def test_a_worker_that_dies_loses_one_call(tmp_path):
    def die_once(x):
        if abs(x[0]) < 1e-3:
            with contextlib.suppress(FileExistsError):
                (tmp_path / "died").touch(exist_ok=False)
                os._exit(1)

    *expected, calls = searched(hs.BlackBox(**wells()))
    with pytest.warns(UserWarning, match="1 call was lost.*worker died"):
        same(searched(hs.BlackBox(**wells(die_once), workers=2)), (*expected, calls + 1))
    with pytest.raises(RuntimeError, match="worker died"):
        searched(hs.BlackBox(lambda x: os._exit(1), workers=2))


def test_an_executor_that_breaks_is_not_taken_for_a_failed_point():
    def die(x):
        if abs(x[0]) < 1e-3:
            os._exit(1)

    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        same(searched(hs.BlackBox(**wells(), workers=executor)), searched(hs.BlackBox(**wells())))
        with pytest.raises(Exception, match="takes no more calls.*give workers a number"):
            searched(hs.BlackBox(**wells(die), workers=executor, failures=RuntimeError))


def test_a_worker_is_light_and_has_a_folder_and_a_share_of_the_cores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)

    def report(x):
        facts = "jax" in sys.modules, int(os.environ["OMP_NUM_THREADS"])
        (hs.worker_folder() / str(os.getpid())).write_text(json.dumps(facts))

    searched(hs.BlackBox(**wells(report), workers=2))
    files = list(tmp_path.glob("worker-*/*"))
    assert len(files) == len({file.parent for file in files}) == 2
    for has_jax, share in (json.loads(file.read_text()) for file in files):
        assert not has_jax and 1 <= share <= max(os.cpu_count() // 2, 1)


def test_workers_see_a_large_function_as_it_is_now():
    centre = np.zeros(20_000)
    box = hs.BlackBox(lambda x, shift: x - centre[:2] - shift, workers=2)
    for value in 0, 3:
        centre[:] = value
        np.testing.assert_allclose(hs.find_saddle(box, [0.0, 0], 0, args=1.0).x, value + 1)


def test_ctrl_c_ends_the_calls_and_their_programs(tmp_path, request):
    caller = os.getpid()
    # A job in the background ignores it.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))

    def hang(x):
        if x[0] < -0.5:
            program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
            (tmp_path / "ids").write_text(f"{os.getpid()} {program.pid}")
            os.kill(caller, signal.SIGINT)
            program.wait()

    def is_alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
        return False

    box = hs.BlackBox(**wells(hang), workers=2)
    assert "interrupted" in connected(box)[3]
    assert not any(is_alive(int(word)) for word in (tmp_path / "ids").read_text().split())
    assert hs.find_saddle(box, WELL + 0.1, 0).success


def test_a_deadline_cuts_a_verdict_short(threads, monkeypatch):
    states = []
    monkeypatch.setattr("jaxhisd.parallel.deadline.now", lambda: 1e9 * (len(states) > 150))
    box = hs.BlackBox(lambda x: states.append(x) or x, scale=1.0, workers=threads)
    land = hs.explore(box, np.zeros(200), max_seconds=1000)
    assert not land.points and 150 < len(states) <= 155


def test_the_command_takes_workers(tmp_path, capfd):
    script = tmp_path / "box.py"
    script.write_text(
        "import os, jaxhisd as hs\n"
        "def gradient(x):\n"
        f"    assert os.getpid() != {os.getpid()} and x[0] < 5\n"
        "    print('computing', flush=True)\n"
        "    return x * [-1, 1]\n"
        "box = hs.BlackBox(gradient, scale=1.0)\n"
    )
    command = ["search", f"{script}:box", "--workers", "2", "--no-cache", "--start"]
    assert main([*command, "0.3,0.2", "--json"]) == 0
    assert json.loads(capfd.readouterr().out)
    assert main([*command, "9,0"]) != 0
    assert "box.py, line 3: AssertionError" in capfd.readouterr().err
    assert main(["search", "x^2", "--workers", "2", "--no-cache"]) != 0
    assert "--workers is for" in capfd.readouterr().err


@pytest.mark.slow
def test_a_script_needs_no_guard_and_its_jax_keeps_its_precision(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import jax, jax.numpy as jnp, jaxhisd as hs\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "centre = jnp.array([0.1, 0.2])\n"
        "box = hs.BlackBox(lambda x: jnp.sinh(x - centre), workers=2)\n"
        "print(abs(hs.find_saddle(box, [0.0, 0.0], 0).x - centre).max() < 1e-12)\n"
    )
    paths = os.pathsep.join([str(Path(hs.__file__).parents[1]), *sys.path])
    environment = os.environ | {"PYTHONPATH": paths}
    done = subprocess.run([sys.executable, script], capture_output=True, env=environment)
    assert (done.stdout.strip(), done.stderr) == (b"True", b"")


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"workers": 0}, ValueError, "workers must be at least 1"),
        ({"workers": 2.5}, TypeError, "number of processes"),
        ({"workers": True}, TypeError, "number of processes"),
        ({"workers": ThreadPoolExecutor}, TypeError, "number of processes"),
        ({"batch": 0}, ValueError, "batch must be at least 1"),
        ({"batch": True}, ValueError, "along the leading axis"),
        ({"workers": 2}, TypeError, "own copy.*cannot pickle"),
    ],
)
def test_mistakes_are_named(options, error, message):
    lock = threading.Lock()
    with pytest.raises(error, match=message):
        searched(hs.BlackBox(lambda x: lock and x.ravel(), **options))
