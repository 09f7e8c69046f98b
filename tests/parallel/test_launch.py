"""What a kernel keeps and takes: code, memory, and copies of the parameters."""

import functools
import gc
import sys
import weakref
from contextlib import ExitStack

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxhisd as hs
from jaxhisd.parallel import devices, launch
from jaxhisd.parallel.lapack import one_blas_thread
from jaxhisd.problem.binding import bind
from jaxhisd.problem.evaluation import evaluator, inspection
from jaxhisd.problem.evaluation import snapshot as snapshots
from tests.truth import output, python


def test_old_closures_are_let_go(monkeypatch):
    monkeypatch.setattr(launch, "_kept_code", functools.lru_cache(2)(launch._Code))
    monkeypatch.setattr(
        inspection, "_findings", functools.lru_cache(2)(inspection._findings.__wrapped__)
    )
    monkeypatch.setattr(
        evaluator, "_compiled", functools.lru_cache(2)(evaluator._compiled.__wrapped__)
    )
    functions, programs = [], []

    def traced(*inputs):
        snapshot = original(*inputs)
        programs.append(weakref.ref(snapshot.program))
        return snapshot

    original = snapshots._snapshot
    monkeypatch.setattr(snapshots, "_snapshot", traced)
    for a in range(2, 6):

        def energy(x, a=a):
            return jnp.sum(x**a)

        functions.append(weakref.ref(energy))
        hs.simulate(energy, [1.0], 0, dt=0.1, t_end=0.1)
    del energy
    gc.collect()
    assert all(reference() is None for reference in functions)
    assert [reference() is None for reference in programs] == [True, True, False, False]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_loop_over_closures_stops_adding_memory_maps():
    script = """
        import functools, gc, jaxhisd as hs
        from jaxhisd.parallel import launch
        from jaxhisd.problem.evaluation import evaluator
        # Both caches are made smaller, so that they are full sooner.
        launch._kept_code = functools.lru_cache(6)(launch._Code)
        evaluator._compiled = functools.lru_cache(6)(evaluator._compiled.__wrapped__)
        for a in range(1, 11):
            hs.explore(lambda x, a=a: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + x[1] ** (2*a), [0.3, 0.2])
            gc.collect()
            print(len(open("/proc/self/maps").readlines()))
    """
    counts = list(map(int, output(python(script)).split()))
    assert counts[-1] - counts[-7] < 300


def test_a_chunk_leaves_room_for_the_energys_own_arrays(monkeypatch):
    def loss(p, t):
        return jnp.mean((jnp.tanh(p[0] * t + p[1]) - t**2) ** 2)

    def run(job):
        taken.append(job.memory())
        return original(job)

    taken, original, t = [], launch.Job.run, np.linspace(0, 1, 10**4)
    monkeypatch.setattr(launch.Job, "run", run)
    monkeypatch.setattr(devices, "_CHUNK_BYTES", 2**24)
    starts = np.random.default_rng(0).uniform(size=(500, 2))
    paths = hs.simulate_batch(loss, starts, 0, dt=0.1, t_end=0.1, args=t)
    assert 2**21 < max(taken) <= 2**24
    slopes = jax.vmap(jax.grad(loss), (0, None))(starts, t)
    np.testing.assert_allclose(paths.x[:, -1], starts - 0.1 * slopes, rtol=1e-12)


def test_parameters_reach_every_kernel_on_the_device_already(monkeypatch):
    def run(job):
        places.update(
            a.unsafe_buffer_pointer() for a in jax.tree.leaves(job.arrays) if a.size == 77
        )
        return original(job)

    data, places, original = np.ones(77), set(), launch.Job.run
    monkeypatch.setattr(launch.Job, "run", run)
    land = hs.explore(lambda x, a: (x[0] ** 2 - a.mean()) ** 2, [0.3], args=data)
    assert land.counts() == {0: 2, 1: 1} and len(places) == 1


@pytest.mark.parametrize(
    ("side", "preconditioner", "effort"),
    [
        (16, None, "LEAST"),
        (256, None, "SOME"),
        (256, hs.Fourier(), "LEAST"),
        (1024, hs.Fourier(), "SOME"),
    ],
)
def test_one_search_is_optimised_only_where_it_will_run_long(side, preconditioner, effort):
    system = hs.models.allen_cahn(preconditioner=preconditioner)
    problem, _ = bind(system, np.zeros((side, side)), None)
    assert launch.Effort.once(problem).name == effort


@pytest.mark.parametrize(("fn", "threads"), [(jnp.fft.fft, False), (jnp.sin, True)])
def test_a_kernel_with_an_fft_keeps_it_on_one_thread(fn, threads):
    job = launch.Job.of(fn, (np.zeros(4),), launch.Effort.LEAST.options(alone=True))
    assert not job.run().any()
    assert job.code.options.get("xla_cpu_multi_thread_eigen", True) == threads


def test_limits_on_blas_that_overlap_give_its_threads_back():
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    with one_blas_thread():  # loads every BLAS
        pass
    with threadpool_limits(2, "blas"), ExitStack() as first, ExitStack() as second:
        first.enter_context(one_blas_thread())
        second.enter_context(one_blas_thread())
        first.close()
        assert threads() == {1}
        second.close()
        assert threads() == {2}
