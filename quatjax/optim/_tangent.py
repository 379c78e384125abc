"""Between a tree of parameters and the steps of `retract` from it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from quatjax._api.arguments import Argument
from quatjax._api.array_function import array_function
from quatjax._api.layout import split
from quatjax._geometry.group import Group
from quatjax._markers import group_of, is_on_group
from quatjax._numerics.lengths import length


def on_groups(function: Callable[..., Array], tree: Any, params: Any) -> Any:
    """`tree`, with `function(group, leaf, point)` in each marker, such as a `Pose`."""

    def visit(node: Any, parameter: Any) -> Any:
        if not is_on_group(node) or not jax.tree.leaves(node):  # or frozen to None
            return node
        return jax.tree.map(lambda x, at: function(group_of(node), x, at), node, parameter)

    def is_leaf(node: Any) -> bool:
        return node is None or is_on_group(node) or isinstance(node, optax.MaskedNode)

    return jax.tree.map(visit, tree, params, is_leaf=is_leaf)


def group_arrays(tree: Any) -> list[Array]:
    return jax.tree.leaves(list(filter(is_on_group, jax.tree.leaves(tree, is_on_group))))


def zero_step(group: Group, _: Array, point: Array) -> Array:
    return jnp.zeros_like(point[..., : group.tangent_size])


@array_function("optim.riemannian", x=Argument(("N",)))
def _length(x: Array) -> Array:
    return length(split(x))


def tangent_gradient(group: Group, gradient: Array, point: Array) -> Array:
    point = jnp.broadcast_to(point, gradient.shape)  # `dpsgd` has one for each example
    zero = zero_step(group, gradient, point)
    _, pull_back = jax.vjp(lambda step: group.retract(point, step), zero)
    # `retract` works at unit length, where the gradient is this much larger.
    turning, rest = jnp.split(gradient, [group.rotation_size], axis=-1)
    turning = turning * _length(point[..., : group.rotation_size])[..., None]
    result: Array = pull_back(jnp.concatenate([turning, rest], axis=-1))[0]
    return result


def ambient_gradient(group: Group, gradient: Array, point: Array) -> Array:
    """The inverse of `tangent_gradient`."""
    result: Array = jax.vjp(lambda x: group.difference(point, x), point)[1](gradient)[0]
    return result


def ambient_point(group: Group, step: Array, point: Array) -> Array:
    """`retract` to first order, so that weighted means of such points are right."""
    zero, tangent = zero_step(group, step, point), step.astype(point.dtype)
    change = jax.jvp(lambda s: group.retract(point, s), (zero,), (tangent,))[1]
    result: Array = (point + change).astype(step.dtype)
    return result


def tangent_point(group: Group, other: Array, point: Array) -> Array:
    """The inverse of `ambient_point`."""
    change = other.astype(point.dtype) - point
    step: Array = jax.jvp(lambda x: group.difference(point, x), (point,), (change,))[1]
    return step.astype(other.dtype)


def additive_update(group: Group, step: Array, point: Array) -> Array:
    """What `optax.apply_updates` must add. A zero step changes no bit."""
    moved = group.retract(point, step).astype(point.dtype)
    return jnp.where((step == 0).all(-1, keepdims=True), 0, moved - point)


def stepped(group: Group, step: Array, point: Array) -> Array:
    """`retract`, with the derivative of a further step from where it ends.

    A line search keeps its last gradient for the next update, which starts there. Along
    the line the two derivatives are equal.
    """
    held = jax.lax.stop_gradient(step)
    return group.retract(group.retract(point, held), step - held)
