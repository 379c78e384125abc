import jax
import jax.numpy as jnp
import optax
import pytest
from optax import contrib

import quatjax as qj
from quatjax.optim import riemannian

from assertions import close
from optimizers import OPTIMIZERS, SEARCH, TURN, errors, falling, trained, value_and_grad

pytestmark = pytest.mark.usefixtures("jax_defaults")


def in_this_optax(name):
    return OPTIMIZERS.get(name) or pytest.skip(f"this optax has no {name}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [contrib.dog(), contrib.dowg(), contrib.momo(0.3), contrib.schedule_free_sgd(0.1)],
    ids=["dog", "dowg", "momo", "schedule_free"],
)
def test_about_one_axis_the_path_is_that_of_a_plain_angle(optimizer):
    def path(optimizer, params, rotvec):
        def step(carry, _):
            value, grad = jax.value_and_grad(lambda p: ((rotvec(p) - TURN) ** 2).sum())(
                carry[0]
            )
            updates, state = optimizer.update(grad, carry[1], carry[0], value=value)
            return (optax.apply_updates(carry[0], updates), state), rotvec(carry[0])

        return jax.lax.scan(step, (params, optimizer.init(params)), length=100)[1]

    on_group = path(
        riemannian(optimizer), qj.Rotation(qj.identity()), lambda r: qj.to_rotvec(r.wxyz)
    )
    close(
        on_group,
        path(optax.with_extra_args_support(optimizer), jnp.zeros(3), lambda v: v),
        2e-4,
    )


@pytest.mark.parametrize(
    "method",
    [
        optax.lbfgs(),
        optax.chain(
            optax.sgd(0.7), optax.scale_by_backtracking_linesearch(9, store_grad=True)
        ),
    ],
    ids=["zoom", "backtracking"],
)
@pytest.mark.long
def test_a_line_search_stores_the_true_gradient(method):
    optimizer, needs = riemannian(method), (*SEARCH, "stored")
    params, state = trained(optimizer, 1, needs)
    stored = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
    close(tuple(jax.tree.leaves(stored)), jax.tree.leaves(value_and_grad(params)), 1e-5)
    close(errors(trained(optimizer, 25, needs, params=params, state=state)[0]), 0, 1e-4)


def test_schedule_free_gives_its_average():
    method = contrib.schedule_free_sgd(0.05)

    def averaged(optimizer, params, rotvec):
        state = optimizer.init(params)
        gradient = jax.jit(jax.grad(lambda p: ((rotvec(p) - TURN) ** 2).sum()))
        for _ in range(10):
            updates, state = jax.jit(optimizer.update)(gradient(params), state, params)
            params = optax.apply_updates(params, updates)
        return rotvec(contrib.schedule_free_eval_params(state, params))

    on_group = averaged(
        riemannian(method), qj.Rotation(qj.identity()), lambda r: qj.to_rotvec(r.wxyz)
    )
    close(on_group, averaged(method, jnp.zeros(3), lambda v: v), 1e-5)


@pytest.mark.parametrize(("name", "rate"), [("prodigy", falling(1.0)), ("madgrad", 0.1)])
@pytest.mark.slow
def test_decay_does_not_pull_towards_the_start(name, rate):
    method = in_this_optax(name)(rate, weight_decay=0.5)
    close(errors(trained(riemannian(method))[0]), 0, 5e-3)


@pytest.mark.slow
def test_a_state_may_come_back_with_mappings_for_markers():
    """As it does from Flax's `nnx.Optimizer`."""
    optimizer = riemannian(optax.adam(0.1))
    params, state = trained(optimizer, 2)

    def is_marker(node):
        return isinstance(node, qj.Rotation | qj.Pose)

    plain = jax.tree.map(lambda x: vars(x) if is_marker(x) else x, state, is_leaf=is_marker)
    step = jax.jit(lambda s: optimizer.update(value_and_grad(params)[1], s, params))
    close(tuple(jax.tree.leaves(step(plain))), jax.tree.leaves(step(state)), 0)
