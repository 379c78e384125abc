import jax
import jax.numpy as jnp
import optax
import pytest
from optax import contrib

import quatjax as qj
from quatjax.optim import riemannian

from assertions import close
from marks import sweep
from optimizers import (
    OPTIMIZERS,
    SEARCH,
    STEPS,
    errors,
    falling,
    start,
    trained,
    value_and_grad,
)

pytestmark = pytest.mark.usefixtures("jax_defaults")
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


def on_x(method, otherwise):
    return optax.partition(
        {"x": method, "rest": otherwise}, {"x": "x", "turn": "rest", "pose": "rest"}
    )


COMBINED = {
    "adafactor elsewhere": (on_x(optax.adafactor(0.01), contrib.dog()), ()),
    "clipped before Adam": (
        optax.chain(optax.adaptive_grad_clip(0.1), optax.adam(falling(0.03))),
        (),
    ),
    "clipped before Adam, until a plateau": (
        optax.chain(
            optax.adaptive_grad_clip(0.1),
            optax.adam(falling(0.03)),
            contrib.reduce_on_plateau(patience=STEPS),
        ),
        ("value",),
    ),
    "accumulated": (optax.MultiSteps(contrib.dowg(), 2), ()),
    "opaque SAM": (
        contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True),
        ("grad_fn",),
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@sweep("name", OPTIMIZERS, [*REFUSED, "prodigy"])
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
    ("method", "name"),
    [
        (optax.chain(optax.adaptive_grad_clip(0.1), optax.sgd(0.1)), "adaptive_grad_clip"),
        (optax.chain(optax.sgd(0.1), optax.keep_params_nonnegative()), "nonnegative"),
        (optax.MultiSteps(optax.adafactor(0.1), 4), "adafactor"),
        (optax.inject_hyperparams(optax.fromage)(0.1), "fromage"),
        (on_x(optax.sgd(0.1), optax.adafactor(0.1)), "adafactor"),
        (optax.chain(optax.adafactor(0.1), contrib.reduce_on_plateau()), "adafactor"),
        (optax.flatten(contrib.prodigy()), "flatten"),
    ],
)
def test_refusals_see_through_wrappers_and_traces(method, name):
    with pytest.raises(ValueError, match=f"riemannian.*{name}"):
        jax.eval_shape(riemannian(method).init, start())
    riemannian(method).init(dict.fromkeys(start(), jnp.ones(3)))


@pytest.mark.slow
def test_a_traced_learning_rate_hides_no_stall():
    def first_state(rate, method):
        clipped = optax.chain(optax.adaptive_grad_clip(0.1), method(rate))
        return riemannian(clipped).init(qj.Rotation(qj.identity())), rate

    run = jax.jit(first_state, static_argnums=1)
    jax.block_until_ready(run(0.1, optax.adam))
    with pytest.raises((ValueError, RuntimeError), match="riemannian: adaptive_grad_clip"):
        jax.block_until_ready(run(0.1, optax.sgd))


@pytest.mark.long
@pytest.mark.parametrize("name", COMBINED)
def test_combinations_converge(name):
    method, needs = COMBINED[name]
    close(errors(trained(riemannian(method), needs=needs)[0]), 0, 5e-3)


@pytest.mark.slow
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
