import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import quatjax as qj
from quatjax.optim import riemannian

from assertions import close, same_rotation

pytestmark = pytest.mark.usefixtures("jax_defaults")
TARGET = np.array([0.1, 0.7, -0.5, 0.5, 1, -2, 0.5], "float32")


def start():
    return {
        "turn": qj.Rotation(qj.identity((2,))),
        "pose": qj.Pose(qj.se3.identity()),
        "x": jnp.ones(3),
    }


def loss(params):
    pose = params["pose"].wxyz_xyz
    turns = qj.losses.squared_geodesic(params["turn"].wxyz, TARGET[:4]).sum()
    return (
        turns
        + (qj.se3.difference(pose, TARGET) ** 2).sum()
        + ((params["x"] - 3) ** 2).sum()
    )


def run(optimizer, objective, params, steps):
    def step(state, _):
        updates, optimizer_state = optimizer.update(
            jax.grad(objective)(state[0]), state[1], state[0]
        )
        return (optax.apply_updates(state[0], updates), optimizer_state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


SCHEDULE = optax.cosine_decay_schedule(0.1, 1000)
OPTIMIZERS = {
    "momentum": optax.sgd(0.05, momentum=0.9),
    "adamw": optax.adamw(SCHEDULE, weight_decay=0.1),
    "multi-steps": optax.MultiSteps(optax.adam(SCHEDULE), 3),
}


def one_update(optimizer, params, gradients):
    return optax.apply_updates(
        params, optimizer.update(gradients, optimizer.init(params), params)[0]
    )


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_converges_from_the_identity_and_leaves_other_leaves_alone(name):
    optimizer = OPTIMIZERS[name]
    params = run(riemannian(optimizer), loss, start(), 3000)
    same_rotation(params["turn"].wxyz, TARGET[:4], 1e-4)
    close(params["pose"].wxyz_xyz, TARGET, 1e-4)
    close(
        params["x"], run(optimizer, lambda x: ((x - 3) ** 2).sum(), jnp.ones(3), 3000), 1e-6
    )


@pytest.mark.parametrize("length", [1, 5])
def test_a_step_is_the_retraction_of_the_tangent_gradient(length):
    at = qj.se3.exp([1, 2, 3, 0.3, -0.2, 0.9])

    def objective(pose):
        return (qj.se3.apply(pose, TARGET[4:]) ** 2).sum()

    gradient = jax.grad(lambda step: objective(qj.se3.retract(at, step)))(jnp.zeros(6))
    params = qj.Pose(at.at[:4].multiply(length))
    gradients = jax.grad(lambda p: objective(p.wxyz_xyz))(params)
    moved = one_update(riemannian(optax.sgd(0.01)), params, gradients)
    close(moved.wxyz_xyz, qj.se3.retract(at, -0.01 * gradient), 1e-6)
    clipped = one_update(
        riemannian(optax.chain(optax.clip_by_global_norm(0.1), optax.sgd(1))),
        params,
        gradients,
    )
    close(np.linalg.norm(qj.se3.difference(at, clipped.wxyz_xyz)), 0.1, 1e-6)


def test_decay_moves_no_rotation_or_pose():
    params = start() | {"pose": qj.Pose(TARGET)}
    moved = one_update(
        riemannian(optax.adamw(0.1, weight_decay=1)),
        params,
        jax.tree.map(jnp.zeros_like, params),
    )
    close(moved["pose"].wxyz_xyz, TARGET, 0)
    close(moved["x"], 0.9, 1e-6)


def test_stays_on_the_group_while_it_wanders():
    params = run(
        riemannian(optax.sgd(1.7)),
        lambda r: qj.angle_between(r.wxyz, TARGET[:4]),
        qj.Rotation(qj.identity()),
        100_000,
    )
    close(np.linalg.norm(np.asarray(params.wxyz, float)), 1, 3e-7)


@pytest.mark.slow
def test_equinox_model_with_frozen_and_static_parts():
    class Model(eqx.Module):
        net: eqx.nn.MLP
        turn: qj.Rotation
        frozen: qj.Rotation

    model = Model(
        eqx.nn.MLP(3, 3, 4, 1, key=jax.random.key(0)), *[qj.Rotation(qj.identity())] * 2
    )
    params = eqx.filter(
        model,
        eqx.tree_at(lambda m: m.frozen.wxyz, jax.tree.map(eqx.is_array, model), False),
    )
    gradients = jax.grad(lambda p: eqx.combine(p, model).turn.apply([1, 0, 0])[1])(params)
    optimizer = riemannian(optax.adam(0.1))
    for given in (params, model):
        updates, state = optimizer.update(gradients, optimizer.init(params), given)
        close(qj.to_rotvec(eqx.apply_updates(model, updates).turn.wxyz), [0, 0, -0.1], 1e-6)
    assert state[0].mu.turn.wxyz.shape == (3,)  # checkpoints of the state depend on this


@pytest.mark.slow
def test_line_search_and_plain_lbfgs():
    def minimized(optimizer, objective, params):
        def step(state, _):
            value, gradient = jax.value_and_grad(objective)(state[0])
            updates, rest = optimizer.update(
                gradient, state[1], state[0], value=value, grad=gradient, value_fn=objective
            )
            return (optax.apply_updates(state[0], updates), rest), None

        return jax.lax.scan(step, (params, optimizer.init(params)), length=30)[0][0]

    v = minimized(
        optax.lbfgs(),
        lambda v: qj.losses.squared_geodesic(qj.from_rotvec(v), TARGET[:4]),
        jnp.zeros(3),
    )
    same_rotation(qj.from_rotvec(v), TARGET[:4], 1e-5)
    search = riemannian(
        optax.chain(optax.sgd(3.0), optax.scale_by_backtracking_linesearch(20))
    )
    turn = minimized(
        search,
        lambda r: qj.losses.squared_geodesic(r.wxyz, TARGET[:4]),
        qj.Rotation(qj.identity()),
    )
    same_rotation(turn.wxyz, TARGET[:4], 0.05)


def test_misuse_is_explained():
    optimizer = riemannian(optax.sgd(0.1))
    with pytest.raises(ValueError, match="`params` is needed"):
        optimizer.update(start(), optimizer.init(start()))
    with pytest.raises(TypeError, match="`optimizer` must be"):
        riemannian(optax.adam)
