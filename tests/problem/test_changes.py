"""Each call answers for the function as it is now, and a changed number compiles nothing."""

import dataclasses
import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxhisd as hs
from jaxhisd.problem.binding import bind
from jaxhisd.problem.evaluation.cache_key import split_off_arrays

DEPTH = 1.0


@dataclasses.dataclass
class Plain:
    depth: float
    name: str = "wells"


def wells(x, depth):
    return (x[0] ** 2 - depth) ** 2 + x[1] ** 2


def of_a_global(x):
    return wells(x, DEPTH)


def of_an_attribute(x, holder):
    return wells(x, holder.depth)


def top(system, **options):
    saddle = hs.find_saddle(system, [0.2, 0.1], 1, **options)
    assert saddle.success
    return float(saddle.energy)


def test_a_changed_global(monkeypatch, compilations):
    assert top(of_a_global) == pytest.approx(1)
    compilations.clear()
    for depth in 2.0, 3:
        monkeypatch.setitem(globals(), "DEPTH", depth)
        assert top(of_a_global) == pytest.approx(depth**2)
    assert not compilations


@pytest.mark.parametrize("kind", [Plain, types.SimpleNamespace])
def test_a_changed_attribute_of_args(kind, compilations):
    holder = kind(depth=1.0)
    assert top(of_an_attribute, args=holder) == pytest.approx(1)
    compilations.clear()
    holder.depth = 2.0
    assert top(of_an_attribute, args=holder) == pytest.approx(4)
    assert top(of_an_attribute, args=kind(depth=3.0)) == pytest.approx(9)
    assert not compilations


def end(system, x0=(1.0, 1.0), **options):
    """After one step of length 1, which adds the force."""
    return np.asarray(hs.simulate(system, list(x0), 0, dt=1, t_end=1, **options).x[-1])


def test_an_array_changed_in_place_and_a_rebound_helper():
    weights, helper = np.array([0.1, 0.2]), jnp.sin
    system = hs.Field(lambda x: -weights * helper(x))
    np.testing.assert_allclose(end(system), 1 - weights * np.sin(1))
    weights[0] = 0.5
    np.testing.assert_allclose(end(system), 1 - weights * np.sin(1))
    helper = jnp.tanh
    np.testing.assert_allclose(end(system), 1 - weights * np.tanh(1))


def test_a_black_box_takes_a_plain_object():
    box, holder = hs.BlackBox(lambda x, holder: holder.depth * x, dimer_length=1e-3), Plain(0.25)
    np.testing.assert_allclose(end(box, args=holder), 0.75)
    holder.depth = 0.5
    np.testing.assert_allclose(end(box, args=holder), 0.5)


def test_a_changed_constraint():
    radius = 1.0
    circle = hs.Energy(lambda x: 0 * x[0], space=hs.LevelSet(lambda x: x @ x - radius**2))
    for radius in 1.0, 2.0:
        assert np.linalg.norm(end(circle)) == pytest.approx(radius)


def key(system):
    return split_off_arrays(bind(system, [1.0, 1.0], None)[0])[0]


def in_a_loop(x, a):
    return jax.lax.fori_loop(0, 3, lambda _, y: a * jnp.sin(y), x)


def in_a_callback(x, a):
    return jax.pure_callback(lambda y: a * y, x, jax.lax.stop_gradient(x)) * x


def in_a_reverse_rule(x, a):
    scaled = jax.custom_vjp(lambda y: y)
    scaled.defvjp(lambda y: (y, None), lambda _, g: (a * g,))
    return scaled(x) ** 2


def in_a_forward_rule(x, a):
    scaled = jax.custom_jvp(lambda y: y)
    scaled.defjvps(lambda t, *_: a * t)
    return scaled(x) ** 2


def in_an_equation(x, a):
    term = diffrax.ODETerm(lambda t, y, _: a * y - y**3)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.1, x).ys[0]


@pytest.mark.parametrize(
    "hiding", [in_a_loop, in_a_callback, in_a_reverse_rule, in_a_forward_rule, in_an_equation]
)
def test_a_number_deep_inside_is_seen_and_the_same_one_shares_the_code(hiding):
    depth = 2.0

    def energy(x):
        return jnp.sum(hiding(x, depth))

    first = key(energy)
    assert key(energy) == first
    depth = 3.0
    assert key(energy) != first


def test_a_changed_scheme(monkeypatch):
    class Damped(hs.Scheme):
        def step(self, dynamics, t, state, dt):
            return state.plus(dt / DEPTH, dynamics.rate(t, state))

    for depth in 2.0, 4.0:
        monkeypatch.setitem(globals(), "DEPTH", depth)
        np.testing.assert_allclose(end(lambda x: x @ x / 2, scheme=Damped()), 1 - 1 / depth)


class Slow(hs.Method):
    uses_modes = False

    def step(self, here, state):
        return here.force / DEPTH, state


@pytest.mark.thorough
@pytest.mark.parametrize("method", [Slow(), optax.sgd(lambda _: 1 / DEPTH)], ids=["own", "optax"])
def test_a_changed_method(method, monkeypatch):
    for depth in 2.0, 4.0:
        monkeypatch.setitem(globals(), "DEPTH", depth)
        saddle = hs.find_saddle(lambda x: x @ x / 2, [1.0], 0, method=method, max_steps=1)
        assert saddle.x[0] == pytest.approx(1 - 1 / depth)


@pytest.mark.thorough
def test_a_diagram_over_an_attribute_of_a_plain_object():
    holder = Plain(0.0)
    field = hs.Field(lambda x, holder: holder.depth + x - x**3)
    diagram = hs.follow(field, [0.0], over=(-1, 1), args=holder, parameter="depth")
    folds = [event.parameter for event in diagram.events]
    np.testing.assert_allclose(folds, np.array([-2, 2]) / 27**0.5)
    assert holder == Plain(0.0)
