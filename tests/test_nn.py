import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import quatjax as qj

from assertions import all_finite, close, difference_quotient, units
from marks import long, sweep

REPRESENTATIONS = ["9d", "6d", "10d", "quaternion", "rotvec"]


@pytest.mark.slow
@sweep("representation", REPRESENTATIONS, ["9d", "6d", "quaternion"])
def test_any_finite_output_gives_a_rotation_and_a_finite_gradient(
    representation, rng, jax_defaults
):
    head = qj.nn.RotationHead(10, representation, key=jax.random.key(0))
    size = len(head.bias)
    head = eqx.tree_at(
        lambda h: (h.weight, h.bias), head, (jnp.eye(size, 10), 0 * head.bias)
    )
    patterns = np.r_[
        rng.integers(-1, 2, (300, 10)),
        np.zeros((1, 10)),
        np.tile(rng.normal(size=(50, 3)), 4)[:, :10],
    ]
    scales = np.array([1e-44, 1e-38, 1e-30, 1e-18, 1, 1e20, 1e37])[:, None, None]
    x = (patterns * scales * 10 ** rng.choice([0, 0, 0, -20.0], (7, 351, 10))).astype(
        "float32"
    )
    q, pull_back = jax.vjp(head, x)
    close(np.linalg.norm(q, axis=-1), 1, 1e-6)
    assert (q[..., 0] >= 0).all()
    all_finite(pull_back(jnp.ones_like(q)))


@sweep("representation", REPRESENTATIONS, ["9d", "6d"])
@pytest.mark.slow
def test_a_fresh_head_starts_near_the_identity_and_learns(
    representation, rng, jax_defaults
):
    head = qj.nn.PoseHead(16, representation, key=jax.random.key(0))
    features, target = (
        rng.normal(size=(4, 16)),
        np.c_[units(rng, 4, 4), rng.normal(size=(4, 3))],
    )
    assert np.abs(qj.se3.log(head(features))).max() < 0.25
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 400))

    def step(state, _):
        gradients = jax.grad(lambda h: h.loss(features, target).mean())(state[0])
        updates, optimizer_state = optimizer.update(gradients, state[1])
        return (optax.apply_updates(state[0], updates), optimizer_state), None

    (head, _), _ = jax.lax.scan(step, (head, optimizer.init(head)), length=400)
    close(qj.se3.difference(head(features), target), 0, 5e-3)


def test_a_head_with_a_count_is_that_many_heads(rng):
    many = qj.nn.PoseHead(8, "6d", count=3, key=jax.random.key(0))
    one = qj.nn.PoseHead(8, "6d", key=jax.random.key(0))
    last = eqx.tree_at(
        lambda h: (h.weight, h.bias), one, (many.weight[18:], many.bias[18:])
    )
    features, target = rng.normal(size=(5, 8)), rng.normal(size=(5, 3, 7))
    close(many(features)[:, 2], last(features))
    close(many.loss(features, target)[:, 2], last.loss(features, target[:, 2]))
    with pytest.raises(ValueError, match=r"RotationHead: `count`.*got 0"):
        qj.nn.RotationHead(8, count=0, key=jax.random.key(0))


@pytest.mark.slow
@pytest.mark.parametrize("representation", [long("9d"), "quaternion"])
def test_head_loss_with_a_continuous_symmetry(representation, rng):
    head = qj.nn.RotationHead(8, representation, key=jax.random.key(0))
    features, step = 20 * rng.normal(size=(2, 6, 8))
    target = units(rng, 6, 4)
    spun = qj.multiply(target, qj.from_euler(rng.normal(size=(6, 1)), "z"))
    close(
        head.loss(features, spun, group="Cinf"), head.loss(features, target, group="Cinf")
    )
    slope = jax.jvp(lambda x: head.loss(x, spun, group="Cinf"), (features,), (step,))[1]
    wanted = difference_quotient(
        lambda h: head.loss(features + h * step, spun, group="Cinf")
    )
    close(slope, wanted, 1e-8)


@pytest.mark.slow
def test_head_loss_with_a_symmetry(rng):
    head = qj.nn.RotationHead(8, key=jax.random.key(0))
    features, target = rng.normal(size=(6, 8)), units(rng, 6, 4)
    copies = qj.multiply(target, qj.symmetry_group("O")[:, None])
    losses = head.loss(features, copies, group="O")
    close(
        losses,
        np.tile(
            head.loss(features, qj.nearest_symmetric(target, head(features), "O")), (24, 1)
        ),
    )


def test_heads_check_their_arguments_and_keep_types():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match=r"nn\.RotationHead: `representation`.*'12d'"):
        qj.nn.RotationHead(8, "12d", key=key)
    head = qj.nn.PoseHead(8, "6d", key=key)
    with pytest.raises(
        ValueError, match=r"nn\.PoseHead: `features` must have shape \(\.\.\., 8\)"
    ):
        head(np.ones(7))
    with pytest.raises(ValueError, match=r"PoseHead\.loss: `target`"):
        head.loss(np.ones(8), np.ones(4))
    assert jax.eval_shape(head, jnp.ones(8, "bfloat16")).dtype == "bfloat16"


def test_checkpoint_layout(tmp_path):
    """Checkpoints hold the leaves by name and order, so neither may change."""

    def model(seed):
        return (
            qj.nn.PoseHead(8, key=jax.random.key(seed)),
            qj.Rotation([seed, 1, 0, 0]),
            qj.Pose(qj.se3.identity()),
        )

    layout = [
        (jax.tree_util.keystr(k), x.shape) for k, x in jax.tree.leaves_with_path(model(0))
    ]
    assert layout == [
        ("[0].weight", (12, 8)),
        ("[0].bias", (12,)),
        ("[1].wxyz", (4,)),
        ("[2].wxyz_xyz", (7,)),
    ]
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model(1))
    assert eqx.tree_equal(
        eqx.tree_deserialise_leaves(tmp_path / "model.eqx", model(0)), model(1)
    )
