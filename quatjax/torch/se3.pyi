# Written by `make stubs`. Change the JAX twin, and not this file.
"""Rigid motions.

A pose is `(..., 7)`: `w x y z tx ty tz`. A twist is `(..., 6)`: the translation part,
then the rotation vector in full radians.
"""

from typing import Literal

import torch
from torch import Tensor

from quatjax._api.arguments import Frame, Shape
from quatjax.torch._types import Device, TensorLike

__all__ = [
    "adjoint",
    "apply",
    "blend",
    "compose",
    "difference",
    "exp",
    "from_dual",
    "from_matrix",
    "from_parts",
    "from_points",
    "identity",
    "interpolate",
    "inverse",
    "jacobian",
    "log",
    "look_at",
    "retract",
    "to_dual",
    "to_matrix",
    "to_parts",
]

def adjoint(pose: TensorLike) -> Tensor:
    """`[[R, t̂ R], [0, R]]`, `(..., 6, 6)`: it takes body twists to spatial ones.

    Examples:
        >>> print(qt.se3.adjoint([1, 0, 0, 0, 1, 2, 3])[0])
        tensor([1., 0., 0., 0., -3., 2.])
    """

def apply(pose: TensorLike, points: TensorLike) -> Tensor:
    """Turn `(..., 3)` points by a `(..., 7)` pose, then shift them.

    Examples:
        >>> print(qt.se3.apply([1, 0, 0, 1, 0, 0, 5], [1, 0, 0]))
        tensor([0.0000, 1.0000, 5.0000])
    """

def blend(poses: TensorLike, weights: TensorLike) -> Tensor:
    """Dual quaternion skinning: `(..., N, 7)` poses and `(..., N)` weights to `(..., 7)`.

    Each pose takes the sign nearest to the most heavily weighted one or, half a turn
    from it, the sign that gives the smaller turn. The weights need not sum to 1. A pose
    with weight zero is absent, whatever it holds; if all are, the result is NaN.

    Examples:
        >>> poses = [[1, 0, 0, 0, 0, 0, 0], [-1, 0, 0, 0, 4, 0, 0]]
        >>> print(qt.se3.blend(poses, [3, 1]))
        tensor([1., 0., 0., 0., 1., 0., 0.])
    """

def compose(a: TensorLike, b: TensorLike) -> Tensor:
    """The product of two poses, `(..., 7)`. `b` acts first.

    Examples:
        >>> print(qt.se3.compose([0, 0, 0, 1, 1, 0, 0], [1, 0, 0, 0, 3, 0, 0]))
        tensor([0., 0., 0., 1., -2., 0., 0.])
    """

def difference(a: TensorLike, b: TensorLike) -> Tensor:
    """`log(a⁻¹ b)`, `(..., 6)` in full radians: the step that `retract`s `a` to `b`.

    Examples:
        >>> print(qt.se3.difference([1, 0, 0, 0, 1, 0, 0], [1, 0, 0, 0, 3, 0, 0]))
        tensor([2., 0., 0., 0., 0., 0.])
    """

def exp(twist: TensorLike) -> Tensor:
    """The pose `(..., 7)` reached along a twist `(..., 6)`. It is smooth everywhere.

    A twist is its translation part, then its rotation vector in full radians.

    Examples:
        >>> print(qt.se3.exp([torch.pi, 0, 0, 0, 0, torch.pi]))
        tensor([0.0000, 0.0000, 0.0000, 1.0000, 0.0000, 2.0000, 0.0000])
    """

def from_dual(dual: TensorLike) -> Tensor:
    """The pose of a dual quaternion of any length, `(..., 8)` to `(..., 7)`.

    Examples:
        >>> print(qt.se3.from_dual([2, 0, 0, 0, 0, 1, 2, 3]))
        tensor([1., 0., 0., 0., 1., 2., 3.])
    """

def from_matrix(m: TensorLike) -> Tensor:
    """The pose `(..., 7)` of a `(..., 4, 4)` or `(..., 3, 4)` matrix, with `w ≥ 0`.

    The 3×3 block is read as `quatjax.from_matrix` reads it. A fourth row that does
    not start with zeros, to 0.01, gives NaN: the matrix is probably transposed.

    Examples:
        >>> print(qt.se3.from_matrix([[1, 0, 0, 5], [0, 1, 0, 6], [0, 0, 1, 7]]))
        tensor([1., 0., 0., 0., 5., 6., 7.])
    """

def from_parts(q: TensorLike, translation: TensorLike) -> Tensor:
    """A pose `(..., 7)` from `(..., 4)` and `(..., 3)`. The length of `q` is kept.

    Examples:
        >>> print(qt.se3.from_parts([1, 0, 0, 0], [1, 2, 3]))
        tensor([1., 0., 0., 0., 1., 2., 3.])
    """

def from_points(origin: TensorLike, on_x: TensorLike, in_xy: TensorLike) -> Tensor:
    """The frame of three `(..., 3)` points, as a pose `(..., 7)` with `w ≥ 0`.

    `on_x` lies on its +x axis, and `in_xy` in its xy plane at y > 0. A protein's residue
    has the frame of its Cα, C and N. Points that coincide or lie in a line are treated as
    in `from_6d`.

    Examples:
        >>> print(qt.se3.from_points([1, 1, 0], [1, 3, 0], [0, 2, 0]))
        tensor([0.7071, 0.0000, 0.0000, 0.7071, 1.0000, 1.0000, 0.0000])
    """

def identity(
    shape: Shape = (), dtype: torch.dtype | None = None, *, device: Device = None
) -> Tensor:
    """The pose that moves nothing, repeated to `shape + (7,)`.

    Examples:
        >>> print(qt.se3.identity())
        tensor([1., 0., 0., 0., 0., 0., 0.])
    """

def interpolate(a: TensorLike, b: TensorLike, t: TensorLike) -> Tensor:
    """The screw motion from `a` (t = 0) to `b` (t = 1), `(..., 7)`, and on beyond.

    It turns the short way, as `slerp` does, and `t` broadcasts against the batch.

    Examples:
        >>> print(qt.se3.interpolate(qt.se3.identity(), [0, 0, 0, 1, 0, 2, 0], 0.5))
        tensor([0.7071, 0.0000, 0.0000, 0.7071, 1.0000, 1.0000, 0.0000])
    """

def inverse(pose: TensorLike) -> Tensor:
    """The pose that undoes `pose`, `(..., 7)`.

    Examples:
        >>> print(qt.se3.inverse([1, 0, 0, 0, 1, 2, 3]))
        tensor([1., 0., 0., 0., -1., -2., -3.])
    """

def jacobian(twist: TensorLike, *, frame: Frame = "body", inverse: bool = False) -> Tensor:
    """SE(3)'s right (`"body"`) or left (`"spatial"`) Jacobian, `(..., 6, 6)`.

    `twist` is `(..., 6)` in full radians, and in the body frame
    `exp(twist + d) ≈ retract(exp(twist), J d)`. The inverse has poles where the turn is
    a positive multiple of 2π; those are not valid input.

    Examples:
        >>> print(qt.se3.jacobian([0, 0, 1, 0, 0, 0])[0])
        tensor([1.0000, 0.0000, 0.0000, 0.0000, 0.5000, 0.0000])
    """

def log(pose: TensorLike) -> Tensor:
    """The twist `(..., 6)` of a pose `(..., 7)`, turning by at most π full radians.

    A half turn takes the branch of `canonical(q)`.

    Examples:
        >>> print(qt.se3.log([0, 0, 0, 1, 0, 2, 0]))
        tensor([3.1416, 0.0000, 0.0000, 0.0000, 0.0000, 3.1416])
    """

def look_at(
    eye: TensorLike,
    target: TensorLike,
    up: TensorLike,
    *,
    axes: Literal["opencv", "opengl"] = "opencv",
) -> Tensor:
    """The pose `(..., 7)` from a camera at `eye` to the world, facing `target`.

    All three are `(..., 3)`. An `"opencv"` camera looks along its +z with y down, and an
    `"opengl"` one along its −z with y up. If it looks along `up`, its roll is open, and it
    takes one. A zero `up`, or a `target` at the `eye`, gives NaN.

    Examples:
        >>> print(qt.se3.look_at([0, 0, 5], [0, 0, 0], [0, 1, 0]))
        tensor([0., 1., 0., 0., 0., 0., 5.])
    """

def retract(pose: TensorLike, step: TensorLike) -> Tensor:
    """`pose · exp(step)`, `(..., 7)`: a body-frame twist `(..., 6)` in full radians.

    Examples:
        >>> print(qt.se3.retract([0, 0, 0, 1, 0, 0, 0], [1, 0, 0, 0, 0, 0]))
        tensor([0., 0., 0., 1., -1., 0., 0.])
    """

def to_dual(pose: TensorLike) -> Tensor:
    """The unit dual quaternion `(q, ½ t q)`, `(..., 7)` to `(..., 8)`.

    Examples:
        >>> print(qt.se3.to_dual([1, 0, 0, 0, 2, 4, 6]))
        tensor([1., 0., 0., 0., 0., 1., 2., 3.])
    """

def to_matrix(pose: TensorLike) -> Tensor:
    """The homogeneous matrix, `(..., 7)` to `(..., 4, 4)`.

    Examples:
        >>> print(qt.se3.to_matrix([1, 0, 0, 0, 5, 6, 7])[:, 3])
        tensor([5., 6., 7., 1.])
    """

def to_parts(pose: TensorLike) -> tuple[Tensor, Tensor]:
    """The quaternion `(..., 4)` and the translation `(..., 3)` of a pose, as they are.

    Examples:
        >>> print(*qt.se3.to_parts([1, 0, 0, 0, 1, 2, 3]))
        tensor([1., 0., 0., 0.]) tensor([1., 2., 3.])
    """
