"""The wrapper that shows an optimizer steps in place of rotations and poses."""

import functools
from collections.abc import Callable
from typing import Any

import optax

from quatjax.optim._refusals import require_suitable
from quatjax.optim._state import (
    for_the_optimizer,
    for_the_user,
    has_ambient_fields,
    shifted,
    with_markers,
)
from quatjax.optim._tangent import (
    additive_update,
    group_arrays,
    on_groups,
    stepped,
    tangent_gradient,
    zero_step,
)


def _of_steps(function: Callable[..., Any], params: Any) -> Callable[..., Any]:
    @functools.wraps(function)  # a line search reads its signature
    def after_steps(steps: Any, *args: Any, **kwargs: Any) -> Any:
        return function(on_groups(stepped, steps, params), *args, **kwargs)

    return after_steps


def _in_steps(extra: dict[str, Any], params: Any) -> dict[str, Any]:
    """The extra arguments of line searches, Sophia and SAM, in the optimizer's terms."""

    def gradient(moved: Any, *args: Any) -> Any:
        return on_groups(tangent_gradient, extra["grad_fn"](moved, *args), moved)

    changed = dict(extra)
    if "grad" in extra:
        changed["grad"] = on_groups(tangent_gradient, extra["grad"], params)
    for name in ("value_fn", "obj_fn", "grad_fn"):
        if extra.get(name) is not None:
            changed[name] = _of_steps(
                gradient if name == "grad_fn" else extra[name], params
            )
    return changed


def riemannian(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """Wrap an optax optimizer so that marked leaves stay on their groups.

    The markers are `Rotation`, `Pose`, `PlanarPose` and `Similarity`. Use it with plain
    `jax.grad` and `optax.apply_updates`, and pass the parameters to `update`. For those
    leaves the optimizer sees gradients per step of `retract` (body frame, full radians)
    and parameters of zero, so weight decay does not move them. Other leaves reach it
    unchanged.

    Methods that remember earlier parameters work, L-BFGS and its line search among them.
    `init` raises a `ValueError` for those that would stall because they scale a step by
    the parameter's size, such as Adafactor, and for `lookahead`. With a traced learning
    rate, the error comes when the program runs.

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
        zeros = on_groups(zero_step, params, params)
        state = inner.init(zeros)
        if not group_arrays(params):
            return state
        require_suitable(inner, state, zeros)
        return for_the_user(state, params)

    def update(
        updates: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Any, Any]:
        if not group_arrays(updates):
            updates, state = inner.update(updates, state, params, **extra)
            return updates, state
        if params is None:
            raise ValueError(
                "optim.riemannian: `params` is needed to step a Rotation or Pose; call "
                "update(gradients, state, params)"
            )
        zeros = on_groups(zero_step, params, params)
        state = with_markers(state, lambda: inner.init(zeros))
        converts = has_ambient_fields(state, params)
        steps, state = inner.update(
            on_groups(tangent_gradient, updates, params),
            for_the_optimizer(state, params) if converts else state,
            zeros,
            **_in_steps(extra, params),
        )
        updates, state = on_groups(additive_update, steps, params), shifted(state, steps)
        if converts:
            moved = on_groups(lambda _, update, point: point + update, updates, params)
            state = for_the_user(state, moved)
        return updates, state

    return optax.GradientTransformationExtraArgs(init, update)
