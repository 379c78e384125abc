"""Thin pytrees that mark a parameter as living on a group. They hold no mathematics."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax import se3
from quatjax._backends import on_jax
from quatjax._backends.jax_export import serializable
from quatjax._ground.coordinates import warn_if_narrowed
from quatjax._ground.inputs import (
    POSE,
    QUATERNION,
    Argument,
    ArrayLike,
    as_array,
    checked_batch,
)
from quatjax._maps.action import rotate
from quatjax._maps.algebra import conjugate, multiply, normalize
from quatjax._maps.geodesics import difference, retract


def _require_no_variable(function: str, name: str, value: Any) -> None:
    """A framework hands its variables to the optimizer without the marker around them."""
    holds_arrays = any(isinstance(x, Array | np.ndarray) for x in jax.tree.leaves(value))
    if holds_arrays or hasattr(value, "__jax_array__"):
        kind = type(value).__name__
        kind = f"nnx.{kind}" if ".nnx." in type(value).__module__ else kind
        raise TypeError(
            f"{function}: `{name}` must be an array, got a {kind} that holds one; put the "
            f"variable outside, as in nnx.Param({function}(q))"
        )


def _checked(function: str, name: str, value: Any, rule: Argument) -> Any:
    """Numbers become a float array; markers such as `in_axes` or labels pass as given."""
    if not isinstance(value, Array | np.ndarray | list | tuple):
        _require_no_variable(function, name, value)
        return value
    array, dtype = as_array(function, name, value), on_jax.common_dtype([value])
    checked_batch(function, name, array, rule, {})
    warn_if_narrowed(function, dtype, {name: (array, rule.place)})
    return jnp.asarray(array, dtype)


class OnGroup:
    """The pytree of one array. Unflattening checks nothing, as transformations need."""

    _field: str

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(self._field), getattr(self, self._field))], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[Any]) -> Self:
        element = object.__new__(cls)
        object.__setattr__(element, cls._field, *children)
        return element


@serializable
@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Rotation(OnGroup):
    """`(..., 4)` quaternions that `optim.riemannian` and `check` move along the group.

    Examples:
        >>> quarter = qj.Rotation([1, 0, 0, 1])
        >>> print((quarter @ quarter).apply([1, 2, 3]))
        [-1. -2.  3.]
    """

    wxyz: Array
    _field = "wxyz"

    def __init__(self, wxyz: ArrayLike) -> None:
        object.__setattr__(self, "wxyz", _checked("Rotation", "wxyz", wxyz, QUATERNION))

    def __matmul__(self, other: "Rotation") -> "Rotation":
        """The unit product; `other` acts first."""
        if not isinstance(other, Rotation):
            raise TypeError(
                f"Rotation @: expected a Rotation, got {type(other).__name__}; "
                "use `apply` for points"
            )
        return Rotation(multiply(normalize(self.wxyz), normalize(other.wxyz)))

    def inverse(self) -> "Rotation":
        """The opposite rotation, at unit length."""
        return Rotation(conjugate(normalize(self.wxyz)))

    def apply(self, points: ArrayLike) -> Array:
        """Turn `(..., 3)` points, as `rotate` does."""
        return rotate(self.wxyz, points)


@serializable
@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Pose(OnGroup):
    """`(..., 7)` poses that `optim.riemannian` and `check` move along the group.

    Examples:
        >>> shift = qj.Pose([1, 0, 0, 0, 1, 2, 3])
        >>> print(shift.inverse().apply([1, 2, 3]))
        [0. 0. 0.]
    """

    wxyz_xyz: Array
    _field = "wxyz_xyz"

    def __init__(self, wxyz_xyz: ArrayLike) -> None:
        object.__setattr__(self, "wxyz_xyz", _checked("Pose", "wxyz_xyz", wxyz_xyz, POSE))

    def __matmul__(self, other: "Pose") -> "Pose":
        """`se3.compose`; `other` acts first."""
        if not isinstance(other, Pose):
            raise TypeError(
                f"Pose @: expected a Pose, got {type(other).__name__}; "
                "use `apply` for points"
            )
        return Pose(se3.compose(self.wxyz_xyz, other.wxyz_xyz))

    def inverse(self) -> "Pose":
        """The pose that undoes this one."""
        return Pose(se3.inverse(self.wxyz_xyz))

    def apply(self, points: ArrayLike) -> Array:
        """Move `(..., 3)` points, as `se3.apply` does."""
        return se3.apply(self.wxyz_xyz, points)


class Chart(NamedTuple):
    """How to step along a group."""

    size: int
    retract: Callable[[ArrayLike, ArrayLike], Array]
    difference: Callable[[ArrayLike, ArrayLike], Array]


def is_on_group(node: object) -> TypeGuard[OnGroup]:
    return isinstance(node, OnGroup)


def chart_of(element: OnGroup) -> Chart:
    if isinstance(element, Rotation):
        return Chart(3, retract, difference)
    return Chart(6, se3.retract, se3.difference)
