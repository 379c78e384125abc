# Written by `make stubs`. Change the JAX twin, and not this file.
"""Rigid motions of the plane.

A pose is `(..., 4)`: `cos sin x y`, where any positive multiple of `(cos, sin)` means the
same. A twist is `(..., 3)`: `vx vy θ`, in full radians. Points are `(..., 2)`.
"""

import torch
from torch import Tensor

from quatjax._api.arguments import Frame, Shape
from quatjax.torch._types import Device, TensorLike

__all__ = [
    "adjoint",
    "apply",
    "compose",
    "difference",
    "exp",
    "from_matrix",
    "from_parts",
    "from_se3",
    "identity",
    "interpolate",
    "inverse",
    "jacobian",
    "log",
    "retract",
    "to_matrix",
    "to_parts",
    "to_se3",
]

def adjoint(pose: TensorLike) -> Tensor:
    """`[[R, (y, −x)ᵀ], [0, 1]]`, `(..., 3, 3)`: it takes body twists to spatial ones.

    Examples:
        >>> print(qt.se2.adjoint([1, 0, 1, 2])[:, 2])
        tensor([2., -1., 1.])
    """

def apply(pose: TensorLike, points: TensorLike) -> Tensor:
    """Turn `(..., 2)` points by a `(..., 4)` pose, then shift them.

    Examples:
        >>> print(qt.se2.apply([0, 1, 5, 0], [1, 0]))
        tensor([5., 1.])
    """

def compose(a: TensorLike, b: TensorLike) -> Tensor:
    """The product of two poses, `(..., 4)`. `b` acts first.

    Examples:
        >>> print(qt.se2.compose([0, 1, 1, 0], [1, 0, 3, 0]))
        tensor([0., 1., 1., 3.])
    """

def difference(a: TensorLike, b: TensorLike) -> Tensor:
    """`log(a⁻¹ b)`, `(..., 3)` in full radians: the step that `retract`s `a` to `b`.

    Examples:
        >>> print(qt.se2.difference([0, 1, 0, 1], [0, 1, 0, 3]))
        tensor([2., 0., 0.])
    """

def exp(twist: TensorLike) -> Tensor:
    """The pose `(..., 4)` reached along a twist `vx vy θ`. It is smooth everywhere.

    Examples:
        >>> print(qt.se2.exp([torch.pi, 0, torch.pi]))
        tensor([-1.0000, 0.0000, 0.0000, 2.0000])
    """

def from_matrix(m: TensorLike) -> Tensor:
    """The pose `(..., 4)` of a `(..., 3, 3)` or `(..., 2, 3)` matrix.

    The 2×2 block may be rounded and may carry a positive scale. A determinant of zero or
    less gives NaN, and so does a third row that does not start with zeros, to 0.01.

    Examples:
        >>> print(qt.se2.from_matrix([[0, -1, 5], [1, 0, 6]]))
        tensor([0., 1., 5., 6.])
    """

def from_parts(angle: TensorLike, translation: TensorLike) -> Tensor:
    """A pose `(..., 4)` from an angle `(...)` in radians and a translation `(..., 2)`.

    Examples:
        >>> print(qt.se2.from_parts(torch.pi / 2, [1, 2]))
        tensor([0.0000, 1.0000, 1.0000, 2.0000])
    """

def from_se3(pose: TensorLike) -> Tensor:
    """A `(..., 7)` pose's x, y and turn about z, `(..., 4)`.

    The turn is the twist of `swing_twist`, which is not the Euler yaw. For a pose that is
    exactly upside down it is open, and is 0.

    Examples:
        >>> print(qt.se2.from_se3([1, 0.2, 0, 1, 5, 6, 7]))
        tensor([0.0000, 1.0000, 5.0000, 6.0000])
    """

def identity(
    shape: Shape = (), dtype: torch.dtype | None = None, *, device: Device = None
) -> Tensor:
    """The pose that moves nothing, repeated to `shape + (4,)`.

    Examples:
        >>> print(qt.se2.identity())
        tensor([1., 0., 0., 0.])
    """

def interpolate(a: TensorLike, b: TensorLike, t: TensorLike) -> Tensor:
    """The circular arc from `a` (t = 0) to `b` (t = 1), `(..., 4)`, and on beyond.

    It turns the short way, and `t` broadcasts against the batch.

    Examples:
        >>> print(qt.se2.interpolate(qt.se2.identity(), [-1, 0, 0, 2], 0.5))
        tensor([0.0000, 1.0000, 1.0000, 1.0000])
    """

def inverse(pose: TensorLike) -> Tensor:
    """The pose that undoes `pose`, `(..., 4)`.

    Examples:
        >>> print(qt.se2.inverse([0, 1, 1, 2]))
        tensor([0., -1., -2., 1.])
    """

def jacobian(twist: TensorLike, *, frame: Frame = "body", inverse: bool = False) -> Tensor:
    """SE(2)'s right (`"body"`) or left (`"spatial"`) Jacobian, `(..., 3, 3)`.

    `twist` is `(..., 3)` in full radians, and in the body frame
    `exp(twist + d) ≈ retract(exp(twist), J d)`. The inverse has poles where θ is a
    multiple of 2π other than 0; those are not valid input.

    Examples:
        >>> print(qt.se2.jacobian([1, 0, 0])[1])
        tensor([0.0000, 1.0000, 0.5000])
    """

def log(pose: TensorLike) -> Tensor:
    """The twist `(..., 3)` of a pose `(..., 4)`, with θ in (−π, π] full radians.

    A half turn gives +π, whatever the sign of its zero, and that branch's derivative.

    Examples:
        >>> print(qt.se2.log([-1, 0, 0, 2]))
        tensor([3.1416, 0.0000, 3.1416])
    """

def retract(pose: TensorLike, step: TensorLike) -> Tensor:
    """`pose · exp(step)`, `(..., 4)`: a body-frame twist `(..., 3)` in full radians.

    Examples:
        >>> print(qt.se2.retract([0, 1, 0, 0], [1, 0, 0]))
        tensor([0., 1., 0., 1.])
    """

def to_matrix(pose: TensorLike) -> Tensor:
    """The homogeneous matrix, `(..., 4)` to `(..., 3, 3)`.

    Examples:
        >>> print(qt.se2.to_matrix([0, 1, 5, 6])[0])
        tensor([0., -1., 5.])
    """

def to_parts(pose: TensorLike) -> tuple[Tensor, Tensor]:
    """The angle `(...)`, in (−π, π], and the translation `(..., 2)` of a pose.

    Examples:
        >>> print(*qt.se2.to_parts([0, 3, 1, 2]))
        tensor(1.5708) tensor([1., 2.])
    """

def to_se3(pose: TensorLike) -> Tensor:
    """The same motion in space, where the plane is z = 0: `(..., 7)`, with `w ≥ 0`.

    Examples:
        >>> print(qt.se2.to_se3([0, 1, 5, 6]))
        tensor([0.7071, 0.0000, 0.0000, 0.7071, 5.0000, 6.0000, 0.0000])
    """
