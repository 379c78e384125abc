"""The head that predicts a matrix Fisher distribution, in both frameworks."""

import pickle

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy.special import logsumexp

import quatjax as qj
from quatjax.distributions import fisher

from assertions import all_finite, close, same_rotation, units

KEY = jax.random.key(0)


@pytest.fixture
def head(rng):
    fresh = qj.nn.FisherHead(6, key=KEY)
    return eqx.tree_at(lambda h: h.weight, fresh, rng.normal(size=(10, 6)) / 2)


def test_a_fresh_head_is_nearly_uniform(rng):
    head = qj.nn.FisherHead(256, key=KEY)
    close(fisher.entropy(head.matrix(rng.normal(size=(50, 256)))), 0, 0.05)


@pytest.mark.slow
def test_mode_and_loss_are_those_of_its_distribution(head, rng):
    features, target = rng.normal(size=(5, 6)), units(rng, 5, 4)
    matrix = head.matrix(features)
    same_rotation(head(features), qj.nearest_rotation(matrix))
    close(head.loss(features, target), -fisher.log_prob(target, matrix))
    copies = qj.multiply(target, qj.symmetry_group("D3")[:, None])
    mixture = logsumexp(fisher.log_prob(copies, matrix), 0) - np.log(6)
    close(head.loss(features, target, group="D3"), -mixture)
    close(pickle.loads(pickle.dumps(head)).matrix(features), matrix, 0)


@pytest.mark.slow
def test_wild_features_give_a_finite_loss_and_gradient(head, rng, jax_defaults):
    features = rng.normal(size=(4, 6)) * np.array([0, 1e-20, 1e3, 1e9])[:, None]
    gradient = jax.jit(jax.value_and_grad(lambda x: head.loss(x, [1, 2, 3, 4]).sum()))
    all_finite(gradient(features))


@pytest.mark.parametrize("rate", [1e-3, 1e-2])
@pytest.mark.long
def test_training_finds_a_sharp_distribution(rate, jax_defaults):
    matrix = qj.to_matrix([1, 2, 3, 4]) * np.array([3000, 2000, 500], "float32")
    targets, features = fisher.sample(KEY, matrix, (500,)), np.full(64, 0.5)
    adam = optax.adam(optax.cosine_decay_schedule(rate, 3000))

    def step(state, _):
        head, moments = state
        gradient = jax.grad(lambda head: head.loss(features, targets).mean())(head)
        updates, moments = adam.update(gradient, moments)
        return (optax.apply_updates(head, updates), moments), None

    head = qj.nn.FisherHead(64, key=KEY)
    (head, _), _ = jax.lax.scan(step, (head, adam.init(head)), length=3000)
    best = -fisher.log_prob(targets, fisher.fit(targets)).mean()
    close(head.loss(features, targets).mean(), best, 0.1)


@pytest.mark.slow
def test_the_pytorch_head_is_the_same(head, rng):
    torch = pytest.importorskip("torch")
    twin = qj.torch.nn.FisherHead(6, dtype=torch.float64)
    features, target = rng.normal(size=(5, 6)), units(rng, 5, 4)
    x = torch.tensor(features)
    close(qj.torch.distributions.fisher.entropy(twin.matrix(x)).detach(), 0, 0.05)
    twin.load_state_dict(
        {k: torch.tensor(np.array(getattr(head, k))) for k in ("weight", "bias")}
    )
    close(twin(x).detach(), head(features))
    close(twin.matrix(x).detach(), head.matrix(features))
    twin.loss(x, torch.tensor(target), group="C2").sum().backward()
    wanted = jax.jit(jax.grad(lambda h: h.loss(features, target, group="C2").sum()))(head)
    close(twin.weight.grad, wanted.weight, 1e-10)
