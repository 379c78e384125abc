"""Every optimizer in optax converges under `riemannian`, or is refused by name."""

import inspect
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import quatjax as qj
from quatjax.optim import riemannian

from assertions import close

pytestmark = pytest.mark.usefixtures("jax_defaults")
RELEASED = Path(__file__).parent / "released"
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
NEEDS = {"lbfgs": SEARCH, "sophia": ("obj_fn",)}
NEEDS |= dict.fromkeys(["polyak_sgd", "momo", "momo_adam"], ("value",))
BUILT = {
    "adadelta": lambda f: f(falling(10.0)),
    "adagrad": lambda f: f(0.5),
    "dadapt_adamw": lambda f: f(falling(1.0)),
    "dpsgd": lambda f: f(0.1, 1.0, 0.0, 0),
    "lookahead": lambda f: f(optax.sgd(0.1), 5, 0.5),
    "mechanize": lambda f: f(optax.adam(falling(1.0))),
    "noisy_sgd": lambda f: f(falling(0.1), key=0),
    "optimistic_adam": lambda f: f(0.01),
    "optimistic_adam_v2": lambda f: f(falling(0.01)),
    "optimistic_gradient_descent": lambda f: f(0.1),
    "prodigy": lambda f: f(falling(1.0)),
    "rprop": lambda f: f(0.01),
    "sam": lambda f: f(optax.sgd(0.1), optax.sgd(0.01)),
    "schedule_free": lambda f: f(optax.sgd(0.1), 0.1),
    "schedule_free_adamw": lambda f: f(0.01),
    "schedule_free_sgd": lambda f: f(0.1),
    "simplified_ademamix": lambda f: f(falling(0.001)),
    "sm3": lambda f: f(0.3),
} | dict.fromkeys(["cocob", "dog", "dowg", "lbfgs", "momo", "polyak_sgd"], lambda f: f())
REFUSED = {"adafactor", "fromage", "lookahead"}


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
READERS = {
    "lbfgs",
    "prodigy",
    "dog",
    "dowg",
    "cocob",
    "madgrad",
    "mechanize",
    "sam",
    "sophia",
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=() if x in READERS | REFUSED else pytest.mark.slow)
        for x in OPTIMIZERS
    ],
)
def test_every_optimizer_converges_or_is_refused(name):
    optimizer = riemannian(BUILT.get(name, lambda f: f(falling(0.03)))(OPTIMIZERS[name]))
    if name in REFUSED:
        with pytest.raises(ValueError, match=f"riemannian.*{name}"):
            optimizer.init(start())
        return
    steps = 30 if name == "lbfgs" else STEPS
    params, _ = trained(
        optimizer, steps, NEEDS.get(name, ()), examples=2 * (name == "dpsgd")
    )
    # Mechanize never settles: on plain arrays too it hovers 0.01 from the optimum.
    close(errors(params), 0, 3e-2 if name == "mechanize" else 5e-3)
    close(qj.norm(params["turn"].wxyz), 1, 1e-6)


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


def on_x(method, otherwise):
    return optax.partition(
        {"x": method, "rest": otherwise}, {"x": "x", "turn": "rest", "pose": "rest"}
    )


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (optax.chain(optax.adaptive_grad_clip(0.1), optax.sgd(0.1)), "adaptive_grad_clip"),
        (optax.chain(optax.sgd(0.1), optax.keep_params_nonnegative()), "nonnegative"),
        (optax.MultiSteps(optax.adafactor(0.1), 4), "adafactor"),
        (optax.inject_hyperparams(optax.fromage)(0.1), "fromage"),
        (on_x(optax.sgd(0.1), optax.adafactor(0.1)), "adafactor"),
        (optax.flatten(contrib.prodigy()), "flatten"),
    ],
)
def test_refusals_see_through_wrappers_and_traces(method, name):
    with pytest.raises(ValueError, match=f"riemannian.*{name}"):
        jax.eval_shape(riemannian(method).init, start())
    riemannian(method).init(dict.fromkeys(start(), jnp.ones(3)))


COMBINED = {
    "adafactor elsewhere": (on_x(optax.adafactor(0.01), contrib.dog()), ()),
    "clipped before Adam": (
        optax.chain(optax.adaptive_grad_clip(0.1), optax.adam(falling(0.03))),
        (),
    ),
    "accumulated": (optax.MultiSteps(contrib.dowg(), 2), ()),
    "opaque SAM": (
        contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True),
        ("grad_fn",),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMBINED)
def test_combinations_converge(name):
    method, needs = COMBINED[name]
    close(errors(trained(riemannian(method), needs=needs)[0]), 0, 5e-3)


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
@pytest.mark.slow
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


def in_this_optax(name):
    return OPTIMIZERS.get(name) or pytest.skip(f"this optax has no {name}")


@pytest.mark.parametrize(("name", "rate"), [("prodigy", falling(1.0)), ("madgrad", 0.1)])
def test_decay_does_not_pull_towards_the_start(name, rate):
    method = in_this_optax(name)(rate, weight_decay=0.5)
    close(errors(trained(riemannian(method))[0]), 0, 5e-3)


def test_a_state_may_come_back_with_mappings_for_markers():
    """As it does from Flax's `nnx.Optimizer`."""
    optimizer = riemannian(optax.adam(0.1))
    params, state = trained(optimizer, 2)

    def is_marker(node):
        return isinstance(node, qj.Rotation | qj.Pose)

    plain = jax.tree.map(lambda x: vars(x) if is_marker(x) else x, state, is_leaf=is_marker)
    step = jax.jit(lambda s: optimizer.update(value_and_grad(params)[1], s, params))
    close(tuple(jax.tree.leaves(step(plain))), jax.tree.leaves(step(state)), 0)


def test_lookahead_works_outside():
    optimizer = optax.lookahead(riemannian(optax.sgd(0.2)), 3, 0.5)

    def step(carry, _):
        updates, state = optimizer.update(
            value_and_grad(carry[0].fast)[1], carry[1], carry[0]
        )
        return (optax.apply_updates(carry[0], updates), state), None

    params = optax.LookaheadParams.init_synced(start())
    params, _ = jax.lax.scan(step, (params, optimizer.init(params)), length=150)[0]
    close(errors(params.slow), 0, 1e-4)


STORED = {
    "adamw": (optax.adamw(0.02), ()),
    "schedule_free": (contrib.schedule_free_sgd(0.1), ()),
    "search": (optax.chain(optax.sgd(0.1), optax.scale_by_zoom_linesearch(9)), SEARCH),
}
if "madgrad" in OPTIMIZERS:
    STORED["madgrad"] = contrib.madgrad(0.03), ()


@pytest.mark.parametrize("name", STORED)
def test_released_states_load_and_continue(name):
    method, needs = STORED[name]
    params, state = pickle.loads((RELEASED / f"{name}.pickle").read_bytes())
    if name in ("schedule_free", "search"):  # the manual's step for older checkpoints
        short = {k: jax.tree.map(lambda x: x[..., 1:], params[k]) for k in ("turn", "pose")}
        like = method.init(params | short)
    else:
        like = riemannian(method).init(params)
    loaded = eqx.tree_deserialise_leaves(RELEASED / f"{name}.eqx", like)
    close(tuple(jax.tree.leaves(loaded)), jax.tree.leaves(state), 0)
    params, _ = trained(riemannian(method), 1000, needs, params=params, state=loaded)
    close(errors(params), 0, 5e-3)
