"""An optimizer's state while the origin of its coordinates moves with the parameters.

The optimizer always sees a `Rotation` or `Pose` at zero, which weight decay cannot move.
So after each step, every point that it remembers is shifted back by that step. It then
sees the same distances as on a plain array, and its state needs nothing added.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from quatjax._geometry.group import Group
from quatjax._markers import OnGroup
from quatjax.optim._tangent import (
    ambient_gradient,
    ambient_point,
    group_arrays,
    on_groups,
    tangent_gradient,
    tangent_point,
)

# By the name of the state's class, for not every optax has all of them.
POINTS = {
    "COCOBState": "init_particles",
    "DoGState": "init_params",
    "DoWGState": "init_params",
    "MadgradState": "x0",
    "MechanicState": "x0",
    "ProdigyState": "params0",
    "SAMState": "cache",
    "ScaleByDistanceOverGradientsState": "init_params",
    "ScaleByLBFGSState": "params",
    "ScheduleFreeState": "z",
}
_LINEAR_MODELS = ("MomoState", "MomoAdamState")

# `value_and_grad_from_state` and `schedule_free_eval_params` set these fields beside the
# parameters, so between updates they have the parameters' shapes: (field, in, out).
_SHARED = {
    "ScaleByBacktrackingLinesearchState": ("grad", tangent_gradient, ambient_gradient),
    "ScaleByZoomLinesearchState": ("grad", tangent_gradient, ambient_gradient),
    "ScheduleFreeState": ("z", tangent_point, ambient_point),
}
_KNOWN = {*POINTS, *_LINEAR_MODELS, *_SHARED, "LookaheadState"}


def _is_known(node: Any) -> bool:
    return isinstance(node, tuple) and type(node).__name__ in _KNOWN


def parts_of(state: Any) -> Iterator[Any]:
    """The states of the methods named here, however they are nested."""
    for node in filter(_is_known, jax.tree.leaves(state, _is_known)):
        yield node
        yield from parts_of(tuple(node))


def _edited(state: Any, edit: Callable[[str, Any], dict[str, Any]]) -> Any:
    """`state` with the fields that `edit(class name, part)` gives for each part."""

    def visit(node: Any) -> Any:
        if not _is_known(node):
            return node
        node = node._make(_edited(tuple(node), edit))
        return node._replace(**edit(type(node).__name__, node))

    return jax.tree.map(visit, state, is_leaf=_is_known)


def with_markers(state: Any, fresh_state: Callable[[], Any]) -> Any:
    """Flax's `nnx.Optimizer` hands back each `Rotation` and `Pose` as a mapping."""
    entries = jax.tree.leaves_with_path(state)
    keys = {getattr(key, "key", None) for path, _ in entries for key in path[-1:]}
    if group_arrays(state) or keys.isdisjoint(k._field for k in OnGroup.__subclasses__()):
        return state
    structure = jax.tree.structure(jax.eval_shape(fresh_state))
    return jax.tree.unflatten(structure, [leaf for _, leaf in entries])


def shifted(state: Any, steps: Any) -> Any:
    def back(_: Group, point: Array, step: Array) -> Array:
        return point - step.astype(point.dtype)

    def edit(kind: str, part: Any) -> dict[str, Any]:
        if kind in POINTS:
            return {POINTS[kind]: on_groups(back, getattr(part, POINTS[kind]), steps)}
        if kind in _LINEAR_MODELS:  # gamma is the average of gradient · parameters
            terms = on_groups(lambda _, slope, step: slope * step, part.exp_avg, steps)
            change = sum(jnp.sum(x, dtype=part.gamma.dtype) for x in group_arrays(terms))
            return {"gamma": part.gamma - change}
        return {}

    return _edited(state, edit)


def _converted(state: Any, params: Any, *, outwards: bool) -> Any:
    def edit(kind: str, part: Any) -> dict[str, Any]:
        if kind not in _SHARED:
            return {}
        field, to_steps, to_params = _SHARED[kind]
        convert = to_params if outwards else to_steps
        return {field: on_groups(convert, getattr(part, field), params)}

    return _edited(state, edit)


def for_the_user(state: Any, params: Any) -> Any:
    return _converted(state, params, outwards=True)


def for_the_optimizer(state: Any, params: Any) -> Any:
    return _converted(state, params, outwards=False)


def has_ambient_fields(state: Any, params: Any) -> bool:
    """False without shared fields, and for a state of version 0.1, which has only steps."""
    found = []

    def compare(_: Group, field: Array, point: Array) -> Array:
        found.append(field.shape == point.shape)
        return field

    for part in parts_of(state):
        if shared := _SHARED.get(type(part).__name__):
            on_groups(compare, getattr(part, shared[0]), params)
    return any(found)
