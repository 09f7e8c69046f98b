"""Several devices and several hosts."""

import json
import socket

import numpy as np
import pytest

import jaxhisd as hs
from tests.truth import output, python

pytestmark = pytest.mark.thorough

JOIN = """
    import functools, json, sys, jax, numpy as np
    if len(sys.argv) > 2:
        # Gloo would otherwise listen on the address of the host name; JAX has no option for it.
        from jax._src.lib import _jax
        _jax.make_gloo_tcp_collectives = functools.partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
    import jaxhisd as hs
"""
WORK = (
    JOIN
    + """
    system, xs = hs.models.butterfly(), np.random.default_rng(0).uniform(-1, 1, (203, 2))
    paths = hs.simulate_batch(system, xs, 1, dt=0.01, t_end=0.2, save_every=None)
    found = hs.find_saddles(system, xs, 1)
    land = hs.explore(system, [0.1, 0.1], store=sys.argv[1])
    points = [point.x.tolist() for point in land.points]
    print(json.dumps([jax.device_count(), paths.x.tolist(), found.x.tolist(), points, land.edges]))
"""
)


def result(process):
    return json.loads(output(process).splitlines()[-1])


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return result(python(WORK, tmp_path_factory.mktemp("alone") / "land.db"))


def assert_same(got, alone):
    for ours, theirs in zip(got[1:4], alone[1:4], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)
    assert got[4] == alone[4]


def test_three_devices_give_the_same_answer(alone, tmp_path):
    got = result(python(WORK, tmp_path / "land.db", JAX_NUM_CPU_DEVICES="3"))
    assert got[0] == 3
    assert_same(got, alone)


def test_args_may_be_on_a_device_already():
    script = """
        import jax, jaxhisd as hs
        for device in jax.devices():
            a = jax.device_put(jax.numpy.array(4.0), device)
            found = hs.find_saddles(lambda x, a: (x[0] ** 2 - a) ** 2, [[1.5]], 0, args=a)
            print(found.x[0, 0])
    """
    ends = output(python(script, JAX_NUM_CPU_DEVICES="2")).split()
    assert list(map(float, ends)) == pytest.approx([2, 2])


@pytest.mark.parametrize("devices", ["1", "2"])
def test_stacks_of_matrices_do_not_deadlock_the_threads(devices):
    script = """
        import faulthandler, numpy as np, jaxhisd as hs
        faulthandler.dump_traceback_later(200, exit=True)
        xs, weights = np.random.default_rng(0).normal(size=(1024, 60)), np.arange(1, 61)
        paths = hs.simulate_batch(
            lambda x: weights @ x**2 / 2, xs, 1, dt=0.5, t_end=0.5, scheme=hs.SemiImplicit()
        )
        print(np.abs(paths.x[:, -1] - xs / (1 + weights / 2))[:, 1:].max())
    """
    assert float(output(python(script, JAX_NUM_CPU_DEVICES=devices))) < 1e-12


def on_two_hosts(script, file):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    local = {"no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}
    processes = [python(script, file, port, rank, **local) for rank in range(2)]
    try:
        return list(map(result, processes))
    finally:
        for process in processes:
            process.kill()


def test_two_processes_give_the_same_answer_and_one_store(alone, tmp_path):
    for got in on_two_hosts(WORK, tmp_path / "land.db"):
        assert got[0] == 2
        assert_same(got, alone)
    assert len(hs.load(tmp_path / "land.db").points) == 9


FAILURES = """
    import os, signal
    signal.signal(signal.SIGINT, signal.default_int_handler)
    second, endings = jax.process_index() == 1, []

    def box(accident):
        def gradient(x):
            if second and system.calls == 300:
                accident()
            return x**3 - x

        system = hs.BlackBox(gradient, dimer_length=1e-4)
        return system

    def interrupt():
        os.kill(os.getpid(), signal.SIGINT)

    def paths(system, xs=np.ones((400, 2))):
        return hs.simulate_batch(system, xs, 0, dt=0.1, t_end=1).finite.all().item()

    for attempt in [
        lambda: paths(lambda x: x @ x, np.full((4, 2), np.nan if second else 1.0)),
        lambda: paths(box(lambda: 1 / 0)),
        lambda: paths(box(interrupt)),
        lambda: hs.explore(box(interrupt), [0.3, 0.2, 0.1]).evidence.stopped,
        lambda: paths(lambda x: x @ x),
    ]:
        try:
            endings.append(attempt())
        except BaseException as error:
            endings.append(type(error).__name__)
    print(json.dumps(endings))
"""


def test_an_exception_or_ctrl_c_on_one_host_ends_both(tmp_path):
    first, second = on_two_hosts(JOIN + FAILURES, tmp_path)
    assert first == ["RuntimeError", "RuntimeError", "KeyboardInterrupt", "interrupted", True]
    assert second == ["ValueError", "ZeroDivisionError", *first[2:]]
