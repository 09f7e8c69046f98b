"""Devices, hosts, and readiness for a GPU. Nothing here runs on one."""

import json
import re
import socket

import jax
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.measure import survey
from jaxhisd.parallel import batch, launch
from tests.truth import cluster, output, python

WORK = """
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
    system, xs = hs.models.butterfly(), np.random.default_rng(0).uniform(-1, 1, (203, 2))
    paths = hs.simulate_batch(system, xs, 1, dt=0.01, t_end=0.2, save_every=None)
    found = hs.find_saddles(system, xs, 1)
    land = hs.explore(system, [0.1, 0.1], store=sys.argv[1])
    points = [point.x.tolist() for point in land.points]
    print(json.dumps([jax.device_count(), paths.x.tolist(), found.x.tolist(), points, land.edges]))
"""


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


def test_two_processes_give_the_same_answer_and_one_store(alone, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    local = {"no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}
    processes = [python(WORK, tmp_path / "land.db", port, rank, **local) for rank in range(2)]
    try:
        results = list(map(result, processes))
    finally:
        for process in processes:
            process.kill()
    for got in results:
        assert got[0] == 2
        assert_same(got, alone)
    assert len(hs.load(tmp_path / "land.db").points) == 9


def assert_fit_for_cuda(fn, *inputs):
    text = jax.jit(fn).trace(*inputs).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in targets if re.search("callback|lapack|cpu", name)]
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


SYSTEMS = {
    "dense": (hs.models.thomson(), cluster(4)),
    "field": (hs.models.three_gene(), np.ones(3)),
    "grid": (hs.models.allen_cahn(preconditioner=hs.Fourier()), np.eye(24)),
    "sheared": (hs.models.allen_cahn(shear=0.1), np.eye(24)),
}


@pytest.fixture
def as_on_gpu(monkeypatch):
    """Take the library's branches for an accelerator."""
    launch._jitted.cache_clear()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    launch._jitted.cache_clear()


@pytest.mark.parametrize("name", SYSTEMS)
def test_batch_kernels_lower_for_cuda(name, as_on_gpu, monkeypatch):
    class Lowered(Exception):
        pass

    def lower(kernels):
        for call, arrays in kernels:
            assert_fit_for_cuda(call, arrays)
            lowered.append(name)
        raise Lowered

    monkeypatch.setattr(batch.Batch, "__call__", lambda self, rows, _: lower([self.prepare(rows)]))
    monkeypatch.setattr(survey, "compile_all", lower)
    (system, x), lowered = SYSTEMS[name], []
    x = x.astype(np.float32)
    with pytest.raises(Lowered):
        hs.find_saddles(system, [x], 2)
    with pytest.raises(Lowered):
        hs.simulate_batch(system, [x] * 64, 2, dt=0.1, t_end=1)
    with pytest.raises(Lowered):
        hs.explore(system, x)
    assert len(lowered) == 6


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("field", hs.Heun()),
        ("dense", hs.RK4()),
        ("field", hs.Adaptive()),
        ("field", hs.SemiImplicit()),
        ("grid", hs.SemiImplicit()),
        ("sheared", hs.SemiImplicit()),
    ],
)
def test_schemes_lower_for_cuda(name, scheme):
    system, x = SYSTEMS[name]
    v0 = np.arange(x.size).reshape(1, *x.shape)
    assert_fit_for_cuda(
        lambda x: hs.simulate(system, x, 1, v0=v0, dt=0.1, t_end=1, scheme=scheme),
        x.astype(np.float32),
    )


@pytest.mark.parametrize("method", ["euler", "barzilai-borwein"])
def test_methods_lower_for_cuda(method):
    system = hs.Energy(hs.models.butterfly().fn, space=hs.LevelSet(lambda x: (x * x).sum() - 1))
    assert_fit_for_cuda(
        lambda x: hs.find_saddle(system, x, 1, method=method), np.ones(2, np.float32)
    )
