"""The pool gives each start what a search of its own gives, however often it is refilled."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.parallel.batch import Batch
from tests.truth import output, python


def wells(x, width):
    return jnp.sum((x**2 - width**2) ** 2 * jnp.array([1.0, 3.0]))


RNG = np.random.default_rng(0)
WIDTHS = RNG.uniform(0.8, 1.2, 24)
STARTS = RNG.uniform(-2, 2, (24, 2))
WIDTHS[5] = np.nan


def searched(**options):
    return hs.find_saddles(wells, STARTS, 1, args=WIDTHS, args_per_start=True, **options)


@pytest.mark.parametrize("room", [1, 5])
def test_a_small_pool_gives_what_a_large_one_does(room, monkeypatch):
    whole, rounds, call = searched(), [], Batch.__call__

    def counted(batch, inputs, *rest):
        rounds.append(inputs[1].number)
        return call(batch, inputs, *rest)

    monkeypatch.setattr(Batch, "room", lambda *_: room)
    monkeypatch.setattr(Batch, "__call__", counted)
    refilled = searched()
    for name in "x", "status", "steps", "gradients", "eigenvalues":
        np.testing.assert_array_equal(getattr(refilled, name), getattr(whole, name))
    assert max(map(len, rounds)) == room
    # A restart shares its round with new starts.
    assert any(attempts.min() == 0 < attempts.max() for attempts in rounds) == (room > 1)


@pytest.mark.parametrize("max_steps", [None, 100, 250])
def test_restarts_that_run_at_once_count_as_if_they_had_run_in_turn(max_steps, monkeypatch):
    """The second function has no saddle, so its searches take every restart that they may."""

    def energy(x, depth):
        return wells(x, 1.0) * depth + (1 - depth) * jnp.sum(x**2 * jnp.array([1.0, 3.0]))

    def searched():
        depths, options = np.arange(24.0) % 2, {"max_steps": max_steps, "args_per_start": True}
        return hs.find_saddles(energy, STARTS, 1, args=depths, **options)

    in_turn, rounds, call = searched(), [], Batch.__call__

    def counted(batch, inputs, *rest):
        rounds.append(len(set(inputs[1].number)))
        return call(batch, inputs, *rest)

    monkeypatch.setattr(Batch, "lanes", 100)
    monkeypatch.setattr(Batch, "__call__", counted)
    at_once = searched()
    assert max(rounds) > 5
    for name in "x", "status", "steps", "gradients", "eigenvalues":
        np.testing.assert_array_equal(getattr(at_once, name), getattr(in_turn, name))


def test_each_start_ends_at_a_saddle_of_its_own_wells():
    found, sound = searched(), np.arange(len(STARTS)) != 5
    assert found.success.tolist() == sound.tolist()
    sizes = np.sort(np.abs(found.x[sound]), axis=1)
    np.testing.assert_allclose(sizes, WIDTHS[sound, None] * [0, 1], atol=1e-9)


def test_the_steps_of_all_attempts_count_against_the_limit():
    needed, found = searched().steps, searched(max_steps=85)
    assert (needed > 87).any()  # these have had a restart
    assert found.steps.max() == 85
    assert (found.status[needed > 87] == hs.Status.MAX_STEPS).all()


@pytest.mark.thorough
@pytest.mark.parametrize("devices", [1, 2])
def test_a_kernel_that_takes_the_last_ones_results_is_compiled_once(devices):
    script = """
        import jax, numpy as np, jaxhisd as hs
        from jaxhisd.parallel import launch
        launch.Job.splits = lambda job: False  # keep both devices
        names = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, _, **more: "backend_compile" in event and names.append(more["fun_name"])
        )
        with jax.default_device("cpu"):
            hs.find_saddles(hs.models.butterfly(), np.linspace(0.1, 0.3, 16).reshape(8, 2), 1)
        print(sum("_spread" in name for name in names))
    """
    assert output(python(script, JAX_NUM_CPU_DEVICES=str(devices), PJRT_NPROC="16")) == "3\n"
