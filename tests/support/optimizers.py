"""A small problem on the groups, and every optimizer that optax has."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import contrib

import quatjax as qj

TURN = np.array([0.3, -1.2, 0.4], "float32")  # 1.3 rad
TWIST = np.array([1, -0.5, 0.25, -0.4, 0.3, 1.2], "float32")
STEPS = 3000


def start():
    return {
        "turn": qj.Rotation(qj.identity((2,))),
        "pose": qj.Pose(qj.se3.identity()),
        "x": jnp.ones(3),
    }


def errors(params):
    turns = qj.difference(
        params["turn"].wxyz, qj.from_rotvec(np.stack([TURN, -TURN[::-1]]))
    )
    pose = qj.se3.difference(params["pose"].wxyz_xyz, qj.se3.exp(TWIST))
    return jnp.concatenate([turns.ravel(), pose])


@jax.jit
def loss(params):
    return 0.5 * ((errors(params) ** 2).sum() + ((params["x"] - 1.5) ** 2).sum())


value_and_grad = jax.jit(jax.value_and_grad(loss))


def trained(optimizer, steps=STEPS, needs=(), *, params=None, state=None, examples=0):
    def step(carry, _):
        params, state = carry
        if "stored" in needs:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        else:
            value, grad = value_and_grad(params)
        offered = {"value": value, "grad": grad, "value_fn": loss, "obj_fn": loss}
        offered["grad_fn"] = lambda params, _: value_and_grad(params)[1]
        if examples:
            grad = jax.tree.map(lambda x: jnp.stack([x] * examples), grad)
        extra = {name: x for name, x in offered.items() if name in needs}
        updates, state = optimizer.update(grad, state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    params = start() if params is None else params
    state = optimizer.init(params) if state is None else state
    return jax.lax.scan(step, (params, state), length=steps)[0]


def falling(rate):
    return optax.cosine_decay_schedule(rate, STEPS)


SEARCH = ("value", "grad", "value_fn")


def optimizers():
    """Whatever takes a learning rate or an optimizer, so that a new one is tried too."""
    signs = {
        "learning_rate",
        "max_learning_rate",
        "base_optimizer",
        "fast_optimizer",
        "adv_optimizer",
    }
    for module in (optax, contrib):
        for name, f in vars(module).items():
            is_whole = inspect.isfunction(f) and not name.startswith(("_", "scale_by"))
            if is_whole and signs & set(inspect.signature(f).parameters):
                yield name, f


OPTIMIZERS = dict(optimizers())
STORED = {
    "adamw": (optax.adamw(0.02), ()),
    "schedule_free": (contrib.schedule_free_sgd(0.1), ()),
    "search": (optax.chain(optax.sgd(0.1), optax.scale_by_zoom_linesearch(9)), SEARCH),
}
if "madgrad" in OPTIMIZERS:
    STORED["madgrad"] = contrib.madgrad(0.03), ()
