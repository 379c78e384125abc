"""The optax methods that cannot step a `Rotation` or `Pose`, refused before they stall."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from quatjax.optim._state import POINTS, parts_of
from quatjax.optim._tangent import group_arrays, on_groups

# These scale or bound a step by the parameter itself. Their states do not show them.
_SIZE_READERS = {
    "adafactor": "adafactor",
    "adaptive_grad_clip": "adaptive_grad_clip",
    "fromage": "fromage",
    "keep_params_nonnegative": "keep_params_nonnegative",
    "scale_by_param_block_norm": "scale_by_param_block_norm",
    "scale_by_param_block_rms": "adafactor (scale_by_param_block_rms)",
    "scale_by_trust_ratio": "fromage (scale_by_trust_ratio with a min_norm)",
}
_TRIAL_STEPS = 64  # enough to pass the start of a warm-up, or of `MultiSteps`
# The extra arguments of `reduce_on_plateau`, line searches, Sophia and SAM.
_NEEDS = (), ("value",), ("value", "grad", "value_fn"), ("obj_fn",), ("grad_fn",)


def _factories(update: Callable[..., Any]) -> set[str]:
    """The names of the functions that made `update`, found through its closures.

    Optax has no public way to list a chain. The test of every optimizer notices a change.
    """
    names, seen, waiting = set(), {}, [update]
    while waiting:
        item: Any = waiting.pop()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, tuple | list):
            waiting += item
        elif isinstance(item, dict):
            waiting += item.values()
        elif inspect.ismethod(item):
            waiting += getattr(item.__self__, "__dict__", {}).values()
        elif isinstance(item, functools.partial):
            waiting.append(item.func)
        elif inspect.isfunction(item):
            names.add(item.__qualname__.partition(".")[0])
            waiting += inspect.getclosurevars(item).nonlocals.values()
    return names


def _travelled(optimizer: Any, zeros: Any, needs: tuple[str, ...], size: Array) -> Array:
    """How far each marked leaf moves from parameters of this size, under gradients of 1."""
    ones = jax.tree.map(lambda x: jnp.ones(np.minimum(np.shape(x), 8), size.dtype), zeros)
    at = on_groups(lambda _, x, __: x * size, ones, ones)

    def loss(params: Any) -> Array:
        return jnp.asarray(sum(x.sum() for x in jax.tree.leaves(params)))

    offered = {"value": loss(at), "grad": ones, "value_fn": loss, "obj_fn": loss}
    offered["grad_fn"] = lambda *_: ones
    extra = {name: offered[name] for name in needs}

    def step(state: Any, _: None) -> tuple[Any, Array]:
        steps, state = optimizer.update(ones, state, at, **extra)
        return state, jnp.stack([abs(x).sum() for x in group_arrays(steps)])

    return jax.lax.scan(step, optimizer.init(at), length=_TRIAL_STEPS)[1].sum(0)


def _refuse_a_stall(optimizer: Any, zeros: Any, message: str) -> None:
    """If steps from zero are far shorter than those from a parameter of size 1.

    A mask, or Adam further down the chain, can make a reader of sizes harmless.
    """

    def judge(from_zero: Any, from_one: Any) -> None:
        if (np.asarray(from_zero) < 0.01 * np.asarray(from_one)).any():
            raise ValueError(message)

    sizes = np.float32(0), np.float32(1)
    for needs in _NEEDS:
        trial = jax.jit(functools.partial(_travelled, optimizer, zeros, needs))
        with contextlib.suppress(TypeError, ValueError):
            lowered = trial.lower(sizes[0])
            break
    else:
        raise ValueError(f"{message}. If they have one, wrap that method alone")
    try:
        # Compiled ahead, it gives numbers inside a trace too.
        found = list(map(lowered.compile(), sizes))
    except TypeError:  # a traced learning rate, which is known only when the program runs
        jax.debug.callback(judge, *jax.lax.stop_gradient(list(map(trial, sizes))))
    else:
        judge(*found)


def require_suitable(optimizer: Any, state: Any, zeros: Any) -> None:
    for part in parts_of(state):
        kind = type(part).__name__
        if isinstance(part, optax.LookaheadState):
            raise ValueError(
                "optim.riemannian: lookahead keeps two sets of parameters; put it outside, "
                "as optax.lookahead(riemannian(fast_optimizer), ...)"
            )
        if kind in POINTS and isinstance(getattr(part, POINTS[kind]), Array):
            raise ValueError(
                f"optim.riemannian: optax.flatten hides each Rotation and Pose from the "
                f"method that keeps a {kind}; leave it out"
            )
    readers = sorted(_factories(optimizer.update) & _SIZE_READERS.keys())
    if readers:
        _refuse_a_stall(
            optimizer,
            zeros,
            f"optim.riemannian: {' and '.join(map(_SIZE_READERS.__getitem__, readers))} "
            "limits each step by the parameter's own size, and a Rotation or Pose has "
            "none; give those leaves another method with optax.partition",
        )
