# Written by `make stubs`. Change the JAX twin, and not this file.
"""The common maps on `(..., 3, 3)` rotation matrices, which act on column vectors.

Each is the function of its name in `quatjax`, with matrices in place of quaternions. As
for `from_matrix`, a matrix may be rounded and may carry a positive scale, and a
determinant of zero or less gives NaN. Angles are in full radians.
"""

from torch import Tensor

from quatjax._geometry.frames import Layout
from quatjax.torch._types import TensorLike

__all__ = [
    "angle",
    "angle_between",
    "from_6d",
    "from_euler",
    "from_rotvec",
    "nearest_rotation",
    "slerp",
    "to_6d",
    "to_euler",
    "to_rotvec",
]

def angle(m: TensorLike) -> Tensor:
    """The angle of the turn in full radians, in [0, π], `(..., 3, 3)` to `(...)`.

    Small angles keep their digits, and the derivative at the identity is 0.

    Examples:
        >>> print(qt.matrices.angle([[0, 0, 1], [1, 0, 0], [0, 1, 0]]))
        tensor(2.0944)
    """

def angle_between(a: TensorLike, b: TensorLike) -> Tensor:
    """The angle of `aᵀ b` in full radians, in [0, π], `(..., 3, 3)` to `(...)`.

    For equal matrices it is exactly 0, with derivative 0.

    Examples:
        >>> print(qt.matrices.angle_between(torch.eye(3), torch.tensor([1, -1, -1]).diag()))
        tensor(3.1416)
    """

def from_6d(x: TensorLike, *, layout: Layout = "columns") -> Tensor:
    """Gram-Schmidt on two axes, `(..., 6)` to `(..., 3, 3)`, as in `quatjax.from_6d`.

    Any finite input gives a rotation and a finite gradient.

    Examples:
        >>> print(qt.matrices.from_6d([0, 2, 0, -1, 5, 0], layout="rows")[1])
        tensor([-1., 0., 0.])
    """

def from_euler(angles: TensorLike, seq: str, degrees: bool = False) -> Tensor:
    """The rotation `(..., 3, 3)` of `(..., len(seq))` Euler angles in full radians.

    `"XYZ"` turns about the moving axes, and `"xyz"` about the fixed ones.

    Examples:
        >>> print(qt.matrices.from_euler([90, 90], "ZX", degrees=True)[0])
        tensor([0.0000, 0.0000, 1.0000])
    """

def from_rotvec(v: TensorLike, *, degrees: bool = False) -> Tensor:
    """The turn by `‖v‖` full radians about `v`, `(..., 3)` to `(..., 3, 3)`.

    Examples:
        >>> print(qt.matrices.from_rotvec([0, 0, 30], degrees=True)[1])
        tensor([0.5000, 0.8660, 0.0000])
    """

def nearest_rotation(m: TensorLike) -> Tensor:
    """The rotation nearest to any matrix, `(..., 3, 3)`, as in `quatjax.nearest_rotation`.

    Examples:
        >>> print(qt.matrices.nearest_rotation([[1, 1, 0], [0, 1, 0], [0, 0, 1]])[0])
        tensor([0.8944, 0.4472, 0.0000])
    """

def slerp(a: TensorLike, b: TensorLike, t: TensorLike, *, shortest: bool = True) -> Tensor:
    """Turn from `a` (t = 0) to `b` (t = 1) at a constant rate, and on beyond them.

    `a` and `b` are `(..., 3, 3)`, and `t` broadcasts against their batch shape. With
    `shortest=False` it follows the arc between their quaternions with `w ≥ 0`.

    Examples:
        >>> print(qt.matrices.slerp(torch.eye(3), torch.tensor([-1, -1, 1]).diag(), 0.5)[1])
        tensor([1.0000, 0.0000, 0.0000])
    """

def to_6d(m: TensorLike, *, layout: Layout = "columns") -> Tensor:
    """Six entries of the rotation, `(..., 3, 3)` to `(..., 6)`, in a layout of `from_6d`.

    Examples:
        >>> print(qt.matrices.to_6d(torch.eye(3), layout="interleaved"))
        tensor([1.0000, 0.0000, 0.0000, 1.0000, 0.0000, 0.0000])
    """

def to_euler(m: TensorLike, seq: str, degrees: bool = False) -> Tensor:
    """Euler angles in full radians, `(..., 3, 3)` to `(..., 3)`, for a three-axis `seq`.

    Their ranges, and gimbal lock, are as in `quatjax.to_euler`.

    Examples:
        >>> print(qt.matrices.to_euler([[0, 0, 1], [1, 0, 0], [0, 1, 0]], "ZYX", True))
        tensor([90., 0., 90.])
    """

def to_rotvec(m: TensorLike, *, degrees: bool = False) -> Tensor:
    """The rotation vector in full radians, `(..., 3, 3)` to `(..., 3)`, at most π long.

    Examples:
        >>> print(qt.matrices.to_rotvec(torch.tensor([1, -1, -1]).diag()))
        tensor([3.1416, 0.0000, 0.0000])
    """
