"""The branches that the library takes on a GPU, run on virtual CPU devices and lowered for CUDA.

Nothing here runs on a GPU.
"""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxhisd as hs
from jaxhisd.measure import survey
from jaxhisd.parallel import batch, launch
from jaxhisd.search import pool
from tests.truth import cluster, output, python

pytestmark = pytest.mark.thorough


def stretched(x):
    return jnp.sum((x / np.array([1e-3, 1, 1e3]) - 1) ** 2 * np.array([-1, 2, 3]))


def wave(n):
    return 0.7 * np.cos(2 * np.pi * np.arange(n) / n)[:, None] * np.ones(n)


CIRCLE = hs.Energy(hs.models.butterfly().fn, space=hs.LevelSet(lambda x: (x * x).sum() - 1))
SYSTEMS = {
    "surface": (hs.models.eckhardt(), np.array([0.2, 1.4])),
    "field": (hs.models.three_gene(), np.array([0.3, 0.4, 3.5])),
    "circle": (CIRCLE, np.array([0.1, 1.0])),
    "units": (stretched, np.array([2e-3, 2, 2e3])),
    "cluster": (hs.models.thomson(), cluster(4) - 0.4),
    "grid": (hs.models.allen_cahn(preconditioner=hs.Fourier()), wave(24)),
    "sheared": (hs.models.allen_cahn(shear=0.01), wave(24)),
}
SCHEMES = {
    type(s).__name__: s for s in (hs.Euler(), hs.Heun(), hs.RK4(), hs.SemiImplicit(), hs.Adaptive())
}
METHODS = {
    "dense": None,
    "products": hs.TrustRegion(dense=False),
    "euler": "euler",
    "barzilai-borwein": "barzilai-borwein",
    "optax": optax.sgd(0.1, momentum=0.5),
}


def work(task):
    """Numbers that must not depend on the hardware."""
    name, way = task.split(":")
    system, x = SYSTEMS[name]
    xs = x * (1 + 0.01 * np.random.default_rng(0).normal(size=(5 + 600 * (x.size < 4), *x.shape)))
    if way in SCHEMES:
        paths = hs.simulate_batch(system, xs, 1, dt=0.01, t_end=0.03, scheme=SCHEMES[way])
        return paths.x.ravel().tolist()
    if way in METHODS:
        found = hs.find_saddles(system, xs, 1, method=METHODS[way])
        assert found.success.all(), task
        return np.r_[np.nan_to_num(found.energy), found.eigenvalues[:, 0].real].tolist()
    land = hs.explore(system, x)
    assert land.confirm(land.edges[0]).confirmed
    return sorted(float(point.eigenvalues[0].real) for point in land.points)


def slow(*tasks):
    return pytest.param(tasks, marks=pytest.mark.slow, id=tasks[0])


@pytest.mark.parametrize(
    "tasks",
    [
        pytest.param([f"surface:{way}" for way in SCHEMES], id="schemes"),
        pytest.param(["surface:dense", "field:dense", "field:products"], id="trust region"),
        slow("surface:euler", "surface:barzilai-borwein", "surface:optax"),
        slow("field:explore", "cluster:explore"),
        slow("circle:dense", "circle:RK4", "units:dense", "field:Adaptive"),
        slow("grid:products", "grid:SemiImplicit", "sheared:products", "sheared:SemiImplicit"),
    ],
)
def test_it_gives_what_the_cpu_path_gives(tasks):
    script = """
        import json, sys, jax
        jax.default_backend = lambda: "gpu"
        from tests.parallel.test_gpu_path import launch, work
        launch.Job.splits = lambda job: False  # keep both devices; there are threads to spare
        print(json.dumps(list(map(work, sys.argv[1:]))))
    """
    process = python(script, *tasks, JAX_NUM_CPU_DEVICES="2", PJRT_NPROC="16")
    try:
        expected = list(map(work, tasks))
    finally:
        found = json.loads(output(process))
    for task, ours, theirs in zip(tasks, found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8, err_msg=task)


@pytest.fixture
def as_on_gpu(monkeypatch):
    launch._kept_code.cache_clear()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    launch._kept_code.cache_clear()


@pytest.fixture
def kernels_of(as_on_gpu, compiled, monkeypatch):
    """The kernels that a call would compile first, in float32."""

    class Stopped(Exception):
        pass

    def stop(jobs):
        raise Stopped(list(jobs))

    def kernels(function, system, x, *args, **options):
        with pytest.raises(Stopped) as caught:
            function(system, np.float32(x), *args, **options)
        return caught.value.args[0]

    monkeypatch.setattr(batch.Batch, "_fitted", lambda self, rows: stop(self.prepare(rows)))
    monkeypatch.setattr(survey, "compile_all", stop)
    monkeypatch.setattr(pool, "compile_all", stop)
    return kernels


def assert_fit_for_cuda(job):
    text = jax.jit(job.code.call.__wrapped__).trace(job.arrays)
    text = text.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in targets if re.search("callback|lapack|cpu", name)]
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    scattered = re.findall(r'"stablehlo.scatter".*\n.*%arg\d+: (tensor<[^,]*>),', text)
    assert len(scattered) == text.count('"stablehlo.scatter"')
    assert not [kind for kind in scattered if "complex" in kind]


@pytest.mark.parametrize("name", ["cluster", "field", "grid", "sheared"])
def test_searches_and_landscapes_lower_for_cuda(name, kernels_of):
    system, x = SYSTEMS[name]
    jobs = kernels_of(hs.find_saddles, system, [x] * 4, 2) + kernels_of(hs.explore, system, x)
    assert len(jobs) == 7
    for job in jobs:
        assert_fit_for_cuda(job)


@pytest.mark.parametrize(
    "task",
    ["grid:Euler", "field:Heun", "cluster:RK4", "field:Adaptive"]
    + [f"{name}:SemiImplicit" for name in ("field", "grid", "sheared")]
    + [f"circle:{way}" for way in ("euler", "barzilai-borwein", "optax")],
)
def test_every_scheme_and_method_lowers_for_cuda(task, kernels_of):
    name, way = task.split(":")
    system, x = SYSTEMS[name]
    if way in SCHEMES:
        options = {"dt": 0.1, "t_end": 1, "scheme": SCHEMES[way]}
        jobs = kernels_of(hs.simulate_batch, system, [x] * 64, 2, **options)
    else:
        jobs = kernels_of(hs.find_saddles, system, [x] * 4, 1, method=METHODS[way])
    assert len(jobs) == (1 if way in SCHEMES else 3)
    for job in jobs:
        assert_fit_for_cuda(job)


@pytest.mark.parametrize(("count", "rows"), [(1, 1), (5, 8), (3000, 4096)])
def test_a_small_batch_is_not_padded_to_a_large_one(count, rows, kernels_of):
    system, x = SYSTEMS["surface"]
    for job in (
        *kernels_of(hs.find_saddles, system, [x] * count, 1),
        *kernels_of(hs.simulate_batch, system, [x] * count, 1, dt=0.1, t_end=1),
    ):
        assert len(job.arrays[-1]) == rows
