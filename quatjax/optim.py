"""Optax optimizers that step `Rotation` and `Pose` parameters along their groups."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from quatjax._groups import Chart, OnGroup, chart_of, is_on_group
from quatjax._maps.algebra import norm

__all__ = ["riemannian"]


def _on_groups(function: Callable[..., Array], tree: Any, params: Any) -> Any:
    """`tree`, with `function(chart, leaf, point)` in each `Rotation` and `Pose`."""

    def visit(node: Any, parameter: Any) -> Any:
        if not is_on_group(node) or not jax.tree.leaves(node):  # or frozen to None
            return node
        return jax.tree.map(lambda x, at: function(chart_of(node), x, at), node, parameter)

    return jax.tree.map(visit, tree, params, is_leaf=lambda x: x is None or is_on_group(x))


def _zero_step(chart: Chart, _: Array, point: Array) -> Array:
    return jnp.zeros_like(point[..., : chart.size])


def _tangent_gradient(chart: Chart, gradient: Array, point: Array) -> Array:
    zero = _zero_step(chart, gradient, point)
    _, pull_back = jax.vjp(lambda step: chart.retract(point, step), zero)
    # `retract` works at unit length, where the gradient is this much larger.
    turning = gradient[..., :4] * norm(point[..., :4])[..., None]
    result: Array = pull_back(jnp.concatenate([turning, gradient[..., 4:]], axis=-1))[0]
    return result


def _additive_update(chart: Chart, step: Array, point: Array) -> Array:
    """What `optax.apply_updates` must add. A zero step changes no bit."""
    moved = chart.retract(point, step).astype(point.dtype)
    return jnp.where((step == 0).all(-1, keepdims=True), 0, moved - point)


def riemannian(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """Wrap an optax optimizer so that `Rotation` and `Pose` leaves stay on their groups.

    Use it with plain `jax.grad` and `optax.apply_updates`, and pass the parameters to
    `update`. For those leaves the optimizer sees gradients per step of `retract` (body
    frame, full radians) and parameters of zero, so weight decay does not move them.
    Other leaves reach it unchanged.

    Methods that read the parameters' size or history cannot work on zeros. `optax.lbfgs`
    is refused: use it unwrapped, on plain arrays.

    Examples:
        >>> import optax
        >>> optimizer = qj.optim.riemannian(optax.sgd(0.5))
        >>> params = qj.Rotation(qj.identity())
        >>> loss = lambda r: qj.losses.squared_geodesic(r.wxyz, [1, 0, 0, 1])
        >>> state = optimizer.init(params)
        >>> updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        >>> print(optax.apply_updates(params, updates).wxyz)
        [0.7071 0.     0.     0.7071]
    """
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optim.riemannian: `optimizer` must be an optax transformation such as "
            f"optax.adam(0.01), got {type(optimizer).__name__}"
        )
    inner = optax.with_extra_args_support(optimizer)

    def init(params: Any) -> Any:
        state = inner.init(_on_groups(_zero_step, params, params))
        if _holds(params, OnGroup) and _holds(state, optax.ScaleByLBFGSState):
            raise ValueError(
                "optim.riemannian: L-BFGS needs the history of the parameters, which "
                "tangent steps do not have; use optax.lbfgs unwrapped, on plain arrays"
            )
        return state

    def update(
        updates: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Any, Any]:
        if not _holds(updates, OnGroup):
            updates, state = inner.update(updates, state, params, **extra)
            return updates, state
        if params is None:
            raise ValueError(
                "optim.riemannian: `params` is needed to step a Rotation or Pose; call "
                "update(gradients, state, params)"
            )
        if "grad" in extra:
            extra["grad"] = _on_groups(_tangent_gradient, extra["grad"], params)
        if "value_fn" in extra:
            extra["value_fn"] = _of_steps(extra["value_fn"], params)
        gradients = _on_groups(_tangent_gradient, updates, params)
        zeros = _on_groups(_zero_step, params, params)
        steps, state = inner.update(gradients, state, zeros, **extra)
        return _on_groups(_additive_update, steps, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def _holds(tree: Any, kind: type) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)


def _of_steps(value_fn: Callable[..., Array], params: Any) -> Callable[..., Array]:
    """A line search's objective, as a function of the steps from `params`."""

    @functools.wraps(value_fn)
    def stepped(steps: Any, *args: Any, **kwargs: Any) -> Array:
        moved = _on_groups(lambda chart, step, at: chart.retract(at, step), steps, params)
        return value_fn(moved, *args, **kwargs)

    return stepped
