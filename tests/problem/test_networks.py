"""A model as x: its float arrays are the unknowns, and the rest stays as it is."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs

pytestmark = pytest.mark.thorough


class Neuron(eqx.Module):
    weight: jax.Array
    activation: Callable = jnp.tanh
    power: int = 2
    target: float = 0.5
    order: np.ndarray = eqx.field(default_factory=lambda: np.array([1, 0]))
    key: jax.Array = eqx.field(default_factory=lambda: jax.random.key(0))

    def loss(self):
        first, second = self.weight[self.order]
        return (self.activation(first) - self.target) ** self.power + second**2


def test_a_network_is_trained_to_a_minimum():
    t = jnp.linspace(-1, 1, 16)[:, None]

    def loss(net):
        decay = sum(jnp.sum(w**2) for w in jax.tree.leaves(eqx.filter(net, eqx.is_array)))
        return jnp.mean((jax.vmap(net)(t) - t**3) ** 2) + 1e-3 * decay

    s = hs.find_saddle(loss, eqx.nn.MLP(1, 1, 2, 1, activation=jnp.tanh, key=jax.random.key(0)), 0)
    assert s.success and loss(s.x) == pytest.approx(float(s.energy), abs=1e-12)
    assert max(np.abs(g).max() for g in jax.tree.leaves(eqx.filter_grad(loss)(s.x))) < 1e-10


def test_models_that_differ_in_a_fixed_part_share_no_code():
    start = jnp.array([0.3, 0.2])
    for model, end in [
        (Neuron(start), [0, np.arctanh(0.5)]),
        (Neuron(start, jnp.sinh), [0, np.arcsinh(0.5)]),
        (Neuron(start, order=np.array([0, 1])), [np.arctanh(0.5), 0]),
    ]:
        path = hs.simulate(Neuron.loss, model, 0, dt=0.25, t_end=50, save_every=None)
        np.testing.assert_allclose(path.x.weight[-1], end, atol=1e-9)
        assert (path.x.activation, path.x.power, path.x.target) == (model.activation, 2, 0.5)


def test_a_batch_is_a_list_or_a_stack_of_models():
    weights = jnp.array([[0.3, 0.2], [0.1, 0.9], [0.5, 0.5]])
    for starts in list(map(Neuron, weights)), Neuron(weights, order=np.array([[1, 0]] * 3)):
        found = hs.find_saddles(Neuron.loss, starts, 0)
        np.testing.assert_allclose(found.x.weight, [[0, np.arctanh(0.5)]] * 3, atol=1e-9)
        assert found.x.activation is jnp.tanh
    with pytest.raises(ValueError, match="differ in more than their float arrays"):
        hs.find_saddles(Neuron.loss, [Neuron(weights[0]), Neuron(weights[1], jnp.sinh)], 0)


def test_a_landscape_of_models_is_stored_and_resumed(tmp_path):
    model = Neuron(jnp.array([0.3, 0.2]), jnp.square)
    for _ in range(2):
        land = hs.explore(Neuron.loss, model, store=tmp_path / "net.db")
        assert sorted(float(p.x.loss()) for p in land.points) == pytest.approx([0, 0, 0.25])
    assert hs.load(tmp_path / "net.db").counts() == {0: 2, 1: 1}


@pytest.mark.slow
def test_a_closure_over_a_model_is_differentiated():
    def position(b):
        model = Neuron(jnp.array([0.3, 0.2]))
        return hs.find_saddle(lambda m: m.loss() - b * m.weight[0], model, 0).x.weight[0]

    assert jax.grad(position)(1.0) == pytest.approx(0.5)


def test_half_precision_becomes_float32():
    path = hs.simulate(Neuron.loss, Neuron(jnp.ones(2, jnp.bfloat16)), 0, dt=0.25, t_end=0.25)
    assert path.x.weight.dtype == np.float32 and path.x.weight[-1, 0] == 0.5


def test_whole_numbers_in_a_plain_container_are_still_unknowns():
    def energy(x):
        return jnp.sum(x["a"] ** 2) + (x["b"] - 0.5) ** 2

    path = hs.simulate(energy, {"a": np.ones(2), "b": 1}, 0, dt=0.5, t_end=0.5)
    assert path.x["b"].tolist() == [1, 0.5]
