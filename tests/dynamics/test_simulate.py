import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.dynamics import legs
from tests.truth import output, python


def saddle(x, rate=1.0):
    return rate * (x[1] ** 2 - x[0] ** 2) / 2


def test_last_step_is_cut_to_end_at_t_end():
    path = hs.simulate(saddle, [1, 2], 1, dt=0.3, t_end=1.0)
    np.testing.assert_allclose(path.t, [0, 0.3, 0.6, 0.9, 1])
    np.testing.assert_allclose(path.x[-1], np.array([1, 2]) * 0.7**3 * 0.9)
    np.testing.assert_allclose(np.abs(path.v[0]), [[1, 0]], atol=1e-14)
    thinned = hs.simulate(saddle, [1, 2], 1, dt=0.3, t_end=1.0, save_every=3)
    np.testing.assert_allclose(thinned.t, [0, 0.9, 1])
    np.testing.assert_allclose(thinned.x, path.x[np.array([0, 3, 4])])
    assert len(hs.simulate(saddle, [1, 2], 1, dt=0.1 / 3, t_end=0.1).t) == 4


def test_pytrees_and_float32():
    x0 = {"a": np.float32(1), "b": np.full((2, 2), 2, np.float32)}
    v0 = {"a": [3.0], "b": np.zeros((1, 2, 2))}
    path = hs.simulate(
        lambda p: (jnp.sum(p["b"] ** 2) - p["a"] ** 2) / 2, x0, 1, dt=0.5, t_end=1, v0=v0
    )
    assert path.x["b"].dtype == np.float32 and path.v["b"].shape == (3, 1, 2, 2)
    np.testing.assert_allclose(path.x["a"], [1, 0.5, 0.25])


def test_under_jit_and_vmap_with_traced_times():
    def end(x, dt):
        return hs.simulate(saddle, x, 1, dt=dt, t_end=1.0, save_every=None).x[-1]

    ends = jax.jit(jax.vmap(end))(jnp.ones((2, 2)), jnp.array([0.5, 0.25]))
    np.testing.assert_allclose(ends[:, 0], [0.25, 0.75**4])
    padded = jax.jit(lambda dt: hs.simulate(saddle, [1, 1], 1, dt=dt, t_end=1.0, steps=3))(0.5)
    np.testing.assert_allclose(padded.t, [0, 0.5, 1, 1])
    with pytest.raises(TypeError, match="save_every=None"):
        jax.jit(lambda dt: hs.simulate(saddle, [1, 1], 1, dt=dt, t_end=1.0))(0.5)


def test_new_numbers_compile_nothing(compilations):
    def run(x, dt, rate):
        hs.simulate(saddle, [x, 1], 1, dt=dt, t_end=1, save_every=None, args=rate, beta=rate)
        hs.simulate_batch(saddle, [[x, 1]] * 3, 1, dt=dt, t_end=1, save_every=None, args=rate)

    run(1.0, 0.1, 1.0)
    assert compilations
    compilations.clear()
    run(2.0, 0.03, 0.5)
    assert not compilations


@pytest.mark.parametrize("save_every", [3, None])
def test_where_the_legs_end_does_not_matter(monkeypatch, save_every):
    def paths():
        times = {"dt": 0.3, "t_end": 1.0, "save_every": save_every}
        one = hs.simulate(saddle, [1, 2], 1, **times)
        return one, hs.simulate_batch(saddle, [[1, 2]] * 3, 1, args=1.0, **times)

    whole = paths()
    monkeypatch.setattr(legs, "_FIRST_STEPS", 1)
    monkeypatch.setattr(legs, "_SECONDS", 0)
    for path, expected in zip(paths(), whole, strict=True):
        assert type(path.x) is type(expected.x)
        jax.tree.map(np.testing.assert_array_equal, path, expected)


def test_a_path_of_more_saves_than_a_leg_holds(monkeypatch):
    monkeypatch.setattr(legs, "_BYTES", 0)
    path = hs.simulate(saddle, [1, 2], 1, dt=0.05, t_end=1.0, steps=40)
    np.testing.assert_allclose(path.x[:, 0], 0.95 ** np.minimum(np.arange(41), 20))


@pytest.mark.parametrize("starts", [None, 3])
def test_ctrl_c_stops_a_long_path(monkeypatch, starts):
    """Unstopped, these two billion steps would take minutes."""
    leg, begun = legs.Legs._leg, []

    def interrupted(self, first, saved):
        if first and not begun:
            begun.append(first)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return leg(self, first, saved)

    monkeypatch.setattr(legs.Legs, "_leg", interrupted)
    call, x = (hs.simulate_batch, [[1, 2]] * starts) if starts else (hs.simulate, [1, 2])
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            call(saddle, x, 1, dt=1e-9, t_end=2, save_every=None, args=1.0)
    finally:
        signal.signal(signal.SIGINT, handler)


def test_a_start_that_blows_up_spoils_no_other():
    xs = np.random.default_rng(0).uniform(-0.5, 0.5, (131, 2))
    options = {"dt": 0.01, "t_end": 0.5, "save_every": 10}
    clean = hs.simulate_batch(hs.models.butterfly(), xs, 1, **options)
    xs[40] = 1e3
    mixed = hs.simulate_batch(hs.models.butterfly(), xs, 1, **options)
    assert np.flatnonzero(~mixed.finite).tolist() == [40]
    np.testing.assert_array_equal(np.delete(mixed.x, 40, 0), np.delete(clean.x, 40, 0))


def test_args_per_start():
    rates = np.linspace(0.1, 1, 200)
    path = hs.simulate_batch(
        saddle, np.ones((200, 2)), 1, dt=0.5, t_end=1, args=rates, args_per_start=True
    )
    np.testing.assert_allclose(path.x[:, -1, 0], (1 - rates / 2) ** 2)


def test_a_million_starts_and_a_large_system_fit_in_a_gigabyte():
    script = """
        import resource, sys, numpy as np, jaxhisd as hs
        xs = np.random.default_rng(0).uniform(-0.3, 0.3, (10**6, 2))
        path = hs.simulate_batch(hs.models.butterfly(), xs, 1, dt=1e-3, t_end=1, save_every=None)
        assert path.x.shape == (10**6, 2, 2) and path.finite.mean() > 0.9
        del path
        x, v = np.ones(10**5), np.eye(2, 10**5)
        assert hs.simulate(lambda x: x @ x, x, 2, v0=v, dt=0.1, t_end=1, save_every=None).finite
        status = open("/proc/self/status").read() if sys.platform == "linux" else ""
        usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(1024 * int(status.split("VmHWM:")[1].split()[0]) if status else usage)
    """
    assert int(output(python(script))) < 1e9


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"system": lambda x: x**2}, ValueError, "scalar.*hs.Field"),
        ({"system": lambda x: np.sum(np.sin(x))}, TypeError, "jax.numpy.*BlackBox"),
        ({"system": lambda x: x[0] if x[0] > 0 else x[1]}, TypeError, "jnp.where"),
        ({"system": lambda x: x[0] * x[2]}, ValueError, "entry 2.*x0"),
        ({"system": jax.jit(lambda x: x[0] * x[2])}, ValueError, "entry 2.*x0"),
        ({"system": lambda x, y: x * y}, TypeError, "args="),
        ({"system": hs.models.butterfly}, TypeError, "call it first"),
        ({"system": hs.Field(lambda x: x[0])}, ValueError, "shape of x"),
        ({"system": "x**2"}, TypeError, "system must be"),
        ({"index": 3}, ValueError, "index is 3.*at most 2"),
        ({"index": -1}, ValueError, "index must be at least 0"),
        ({"index": 1.0}, TypeError, "index must be an integer"),
        ({"v0": [1, 0]}, ValueError, r"v0 must have shape.*\(1, 2\)"),
        ({"index": 2, "v0": [[1, 1], [2, 2]]}, ValueError, "v0.*dependent"),
        ({"v0": [[0, 0]]}, ValueError, "v0 is zero"),
        ({"dt": 0}, ValueError, "dt must be"),
        ({"dt": -0.1}, ValueError, "dt must be"),
        ({"t_end": np.nan}, ValueError, "t_end must be"),
        ({"x0": [np.nan, 1]}, ValueError, "x0 holds NaN"),
        ({"x0": [1j, 1]}, ValueError, "real scalar.*real"),
        ({"x0": [[1, 2], [3]]}, ValueError, "x0 has rows"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"x0": np.ones(10**6), "dt": 1e-8}, ValueError, "GB.*save_every"),
        ({"save_every": 0}, ValueError, "save_every"),
        ({"scheme": "rk4"}, TypeError, "scheme must be"),
        ({"jacobian": "dense"}, ValueError, "jacobian must be"),
    ],
)
def test_wrong_calls(change, error, words):
    call = {"system": saddle, "x0": [1, 1], "index": 1, "dt": 0.1, "t_end": 1, **change}
    with pytest.raises(error, match=words):
        hs.simulate(**call)


def test_study_needs_nested_grids():
    with pytest.raises(ValueError, match="whole multiple"):
        hs.convergence_study(saddle, [1, 1], 1, dts=[0.25], reference_dt=0.1, t_end=1)
