"""Thin pytrees that mark a parameter as living on a group. They hold no mathematics."""

import dataclasses
import enum
from collections.abc import Iterable
from numbers import Integral
from types import EllipsisType, FunctionType
from typing import Any, ClassVar, Self, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._api.arguments import Argument, ArrayLike, advice_for, as_array, checked_batch
from quatjax._api.coordinates import host_rows, require_unrounded
from quatjax._backends.jax import backend as on_jax
from quatjax._backends.jax.export import serializable
from quatjax._geometry.group import Group
from quatjax._geometry.se2 import SE2
from quatjax._geometry.se3 import SE3
from quatjax._geometry.sim3 import SIM3
from quatjax._geometry.so3 import SO3

# What describes a leaf in these libraries: its shape, its sharding, or how to restore it.
_FRAMEWORKS = ("jax", "jaxlib", "equinox", "optax", "orbax")


def _holds_arrays(value: Any) -> bool:
    is_array = (isinstance(x, Array | np.ndarray) for x in jax.tree.leaves(value))
    return any(is_array) or hasattr(value, "__jax_array__")


def _is_placeholder(value: Any) -> bool:
    """Whether it stands for the array in a tree of axes, labels, filters or shapes."""
    if isinstance(value, Integral | str | enum.Enum | FunctionType | EllipsisType | None):
        return True
    is_described = type(value).__module__.partition(".")[0] in _FRAMEWORKS
    return type(value) is object or (is_described and not _holds_arrays(value))


def _refusal(function: str, name: str, value: Any, rule: Argument) -> TypeError:
    kind, advice = type(value).__name__, advice_for(value)
    if ".nnx." in type(value).__module__:
        # It would hand its variables to the optimizer without the marker around them.
        kind = f"nnx.{kind}"
        advice = f"; put the variable outside, as in nnx.Param({function}(q))"
    return TypeError(
        f"{function}: `{name}` must be an array, got a {kind}"
        + (advice or f"; pass a JAX or NumPy array, or a list, of shape {rule}")
    )


def _checked(function: str, name: str, value: Any, rule: Argument) -> Any:
    """Numbers become a float array, and a placeholder passes as given."""
    if not isinstance(value, Array | np.ndarray) and _is_placeholder(value):
        return value
    if not isinstance(value, Array | np.ndarray | list | tuple):
        raise _refusal(function, name, value, rule)
    array, dtype = as_array(function, name, value), on_jax.common_dtype([value])
    checked_batch(function, name, array, rule, {})
    require_unrounded(function, dtype, {name: (host_rows(value, array), rule.place)})
    return jnp.asarray(array, dtype)


class OnGroup:
    """The pytree of one array. Unflattening checks nothing, as transformations need."""

    _field: ClassVar[str]
    _group: ClassVar[Group]

    @property
    def _kind(self) -> type[Any]:
        """The library's own class, even for an instance of a user's subclass."""
        return next(kind for kind in OnGroup.__subclasses__() if isinstance(self, kind))

    @property
    def _array(self) -> Any:
        return getattr(self, self._field)

    def _hold(self, value: ArrayLike) -> None:
        array = _checked(self._kind.__name__, self._field, value, self._group.element)
        object.__setattr__(self, self._field, array)

    def __matmul__(self, other: Self) -> Self:
        """The product, with its rotation at unit length; `other` acts first."""
        kind = self._kind
        if not isinstance(other, kind):
            raise TypeError(
                f"{kind.__name__} @: expected a {kind.__name__}, got "
                f"{type(other).__name__}; use `apply` for points"
            )
        return cast(Self, kind(self._group.compose(self._array, other._array)))

    def inverse(self) -> Self:
        """The element that undoes this one, with its rotation at unit length."""
        return cast(Self, self._kind(self._group.inverse(self._array)))

    def apply(self, points: ArrayLike) -> Array:
        """Move points, which are `(..., 3)`, or `(..., 2)` for a `PlanarPose`."""
        return self._group.apply(self._array, points)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(self._field), self._array)], None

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
    _field, _group = "wxyz", SO3

    def __init__(self, wxyz: ArrayLike) -> None:
        self._hold(wxyz)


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
    _field, _group = "wxyz_xyz", SE3

    def __init__(self, wxyz_xyz: ArrayLike) -> None:
        self._hold(wxyz_xyz)


@serializable
@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class PlanarPose(OnGroup):
    """`(..., 4)` poses of `se2` that `optim.riemannian` and `check` move along the group.

    Examples:
        >>> corner = qj.PlanarPose([0, 1, 1, 0])
        >>> print((corner @ corner).apply([0, 0]))
        [1. 1.]
    """

    cos_sin_xy: Array
    _field, _group = "cos_sin_xy", SE2

    def __init__(self, cos_sin_xy: ArrayLike) -> None:
        self._hold(cos_sin_xy)


@serializable
@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Similarity(OnGroup):
    """`(..., 8)` similarities that `optim.riemannian` and `check` move along the group.

    Examples:
        >>> double = qj.Similarity([1, 0, 0, 0, 0, 0, 0, 2])
        >>> print(double.inverse().apply([2, 4, 6]))
        [1. 2. 3.]
    """

    wxyz_xyz_s: Array
    _field, _group = "wxyz_xyz_s", SIM3

    def __init__(self, wxyz_xyz_s: ArrayLike) -> None:
        self._hold(wxyz_xyz_s)


for _marker in OnGroup.__subclasses__():
    _marker.__module__ = "quatjax"  # which loads this file only when one is asked for


def is_on_group(node: object) -> TypeGuard[OnGroup]:
    return isinstance(node, OnGroup)


def group_of(element: OnGroup) -> Group:
    return element._group
