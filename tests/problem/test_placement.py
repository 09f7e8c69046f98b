"""Light work leaves a GPU for the CPU. The GPU here is only a name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import jaxhisd as hs
from jaxhisd.linalg.backend import on_cpu
from jaxhisd.parallel.launch import Effort
from jaxhisd.problem import placement
from jaxhisd.problem.binding import bind
from jaxhisd.problem.evaluation.settings import own_settings


@pytest.fixture(autouse=True)
def as_with_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "has_accelerator", lambda: True)


def bowl(x, depth):
    return depth * jnp.sum(x**2)


def moves(system, x, args=None, **options):
    with own_settings():
        bind(system, x, args, **options)
        moved = on_cpu()
    assert not on_cpu()
    return moved


def test_the_size_of_the_system_and_the_number_of_starts_decide():
    assert moves(bowl, np.ones(3), 1.0)
    assert moves(bowl, np.ones((100, 3)), 1.0, batch=True)
    assert not moves(bowl, np.ones((10**6, 3)), 1.0, batch=True)
    assert not moves(bowl, np.ones(10**6), 1.0)


def test_an_array_that_the_user_has_placed_keeps_the_call_there():
    assert moves(bowl, np.ones(3), jnp.ones(()))
    assert not moves(bowl, np.ones(3), jax.device_put(1.0, jax.devices()[0]))


def test_a_chosen_device_is_kept():
    with jax.default_device("gpu"), own_settings():
        placement.on_cpu_if_light(None)
        assert not on_cpu()


def test_an_operation_for_the_gpu_alone_keeps_the_call_there():
    copy = Primitive("copy_on_gpu")
    copy.def_abstract_eval(lambda x: x)
    ad.defjvp(copy, lambda change, x: copy.bind(change))
    batching.defvectorized(copy)
    mlir.register_lowering(copy, lambda context, x: [x], platform="cuda")
    assert not moves(hs.Field(lambda x: -copy.bind(x)), np.ones(3))


def test_a_black_box_is_searched_on_the_cpu_but_computes_where_it_would():
    chosen = []

    def gradient(x):
        chosen.append(jax.config.jax_default_device)
        return x**3 - x

    assert moves(hs.BlackBox(gradient), np.ones(10**6))
    assert hs.find_saddle(hs.BlackBox(gradient), [0.2, 0.9], 1).success
    hs.simulate(hs.BlackBox(gradient), [0.2, 0.9], 1, dt=0.1, t_end=0.2)
    assert set(chosen) == {None}


def test_a_small_landscape_and_its_later_calls_compile_nothing_for_the_gpu(monkeypatch):
    places, options = [], Effort.options

    def noted(effort, alone):
        places.append(on_cpu())
        return options(effort, alone)

    monkeypatch.setattr(Effort, "options", noted)
    land = hs.explore(hs.models.muller_brown(), [0.15, 0.25])
    assert land.confirm(land.edges[0]).confirmed
    assert places and all(places) and not on_cpu()
