"""The rotation functions of `pytorch3d.transforms`, with its names and its conventions.

The results are PyTorch3D's, except where its clamps bias one, and derivatives are exact at
every angle. `eps`, `cos_bound` and `fast` are accepted and have no effect. Every function
takes any batch shape. Quaternions are `w x y z`, and angles are in full radians.

Examples:
    >>> from quatjax.torch.pytorch3d import so3_exp_map, so3_log_map
    >>> print(so3_log_map(so3_exp_map(torch.tensor([[0.0, 0.0, 0.5]]))))
    tensor([[0.0000, 0.0000, 0.5000]])
"""

from collections.abc import Callable

import torch
from torch import Tensor

import quatjax.torch as qt
from quatjax._backends.torch.private import is_eager
from quatjax._geometry import pytorch3d as maps
from quatjax.torch._calls import in_graphs
from quatjax.torch._types import Device

__all__ = [
    "axis_angle_to_matrix",
    "axis_angle_to_quaternion",
    "euler_angles_to_matrix",
    "hat",
    "hat_inv",
    "matrix_to_axis_angle",
    "matrix_to_euler_angles",
    "matrix_to_quaternion",
    "matrix_to_rotation_6d",
    "quaternion_apply",
    "quaternion_invert",
    "quaternion_multiply",
    "quaternion_raw_multiply",
    "quaternion_to_axis_angle",
    "quaternion_to_matrix",
    "random_quaternions",
    "random_rotation",
    "random_rotations",
    "rotation_6d_to_matrix",
    "se3_exp_map",
    "se3_log_map",
    "so3_exp_map",
    "so3_exponential_map",
    "so3_log_map",
    "so3_relative_angle",
    "so3_rotation_angle",
    "standardize_quaternion",
]

_LARGEST_ZERO = 1e-5  # what PyTorch3D lets pass in a skew-symmetric matrix
_CONVENTIONS = tuple(a + b + c for a in "XYZ" for b in "XYZ" for c in "XYZ" if a != b != c)

_Map = Callable[..., Tensor]
_matrix_euler: _Map = in_graphs(maps.matrix_euler)
_matrix_quaternion: _Map = in_graphs(maps.matrix_quaternion)
_matrix_rotvec: _Map = in_graphs(maps.matrix_rotvec)
_quaternion_rotvec: _Map = in_graphs(maps.quaternion_rotvec)
_relative_angle: _Map = in_graphs(maps.relative_angle)
_rotation_angle: _Map = in_graphs(maps.rotation_angle)
_sandwiched: _Map = in_graphs(maps.sandwiched)
_standardized: _Map = in_graphs(maps.standardized)
_standardized_product: _Map = in_graphs(maps.standardized_product)
_twist: _Map = in_graphs(maps.twist)


def _require_convention(function: str, convention: str) -> None:
    """Lower case would mean fixed axes here, and is an error there."""
    if convention not in _CONVENTIONS:
        raise ValueError(
            f"pytorch3d.{function}: `convention` must be three of the letters 'XYZ', no "
            f"two neighbours equal; got {convention!r}"
        )


def _require_shape(function: str, name: str, x: Tensor, size: int) -> None:
    if x.shape[-2:] != (size, size):
        raise ValueError(
            f"pytorch3d.{function}: `{name}` must have shape (..., {size}, {size}), got "
            f"{tuple(x.shape)}"
        )


def _is_seen_to_be_nonzero(x: Tensor) -> bool:
    """False where a compiler or a transformation hides the values."""
    is_visible = not torch.compiler.is_compiling() and is_eager() and not x.is_meta
    return is_visible and bool((x.abs() > _LARGEST_ZERO).any())


def quaternion_to_matrix(quaternions: Tensor) -> Tensor:
    """`(..., 4)` of any length to `(..., 3, 3)`."""
    return qt.to_matrix(quaternions)


def matrix_to_quaternion(matrix: Tensor) -> Tensor:
    """`(..., 3, 3)` to `(..., 4)` with `w ≥ 0`. It is unit only for a rotation matrix."""
    return _matrix_quaternion(matrix)


def euler_angles_to_matrix(euler_angles: Tensor, convention: str) -> Tensor:
    """`(..., 3)` turns about moving axes such as `"XYZ"` to `(..., 3, 3)`."""
    _require_convention("euler_angles_to_matrix", convention)
    return qt.matrices.from_euler(euler_angles, convention)


def matrix_to_euler_angles(matrix: Tensor, convention: str) -> Tensor:
    """`(..., 3, 3)` to `(..., 3)`. In gimbal lock the angles still give the rotation."""
    _require_convention("matrix_to_euler_angles", convention)
    return _matrix_euler(matrix, convention)


def axis_angle_to_quaternion(axis_angle: Tensor) -> Tensor:
    """`(..., 3)` rotation vectors to `(..., 4)`. Beyond π, `w` is negative."""
    return qt.from_rotvec(axis_angle)


def quaternion_to_axis_angle(quaternions: Tensor) -> Tensor:
    """`(..., 4)` to `(..., 3)`, times the quaternion's length. For `w < 0` it is over π."""
    return _quaternion_rotvec(quaternions)


def axis_angle_to_matrix(axis_angle: Tensor, fast: bool = False) -> Tensor:
    """`(..., 3)` rotation vectors to `(..., 3, 3)`."""
    return qt.matrices.from_rotvec(axis_angle)


def matrix_to_axis_angle(matrix: Tensor, fast: bool = False) -> Tensor:
    """`(..., 3, 3)` to `(..., 3)` rotation vectors, at most π long."""
    return _matrix_rotvec(matrix)


def rotation_6d_to_matrix(d6: Tensor) -> Tensor:
    """Gram-Schmidt on the first two rows, `(..., 6)` to `(..., 3, 3)`."""
    return qt.matrices.from_6d(d6, layout="rows")


def matrix_to_rotation_6d(matrix: Tensor) -> Tensor:
    """The first two rows as they are, `(..., 3, 3)` to `(..., 6)`."""
    _require_shape("matrix_to_rotation_6d", "matrix", matrix, 3)
    return torch.cat([matrix[..., 0, :], matrix[..., 1, :]], -1)


def standardize_quaternion(quaternions: Tensor) -> Tensor:
    """`(..., 4)`, negated where `w < 0`."""
    return _standardized(quaternions)


def quaternion_raw_multiply(a: Tensor, b: Tensor) -> Tensor:
    """The Hamilton product of `(..., 4)` quaternions."""
    return qt.multiply(a, b)


def quaternion_multiply(a: Tensor, b: Tensor) -> Tensor:
    """The Hamilton product of `(..., 4)` quaternions, with `w ≥ 0`."""
    return _standardized_product(a, b)


def quaternion_invert(quaternion: Tensor) -> Tensor:
    """The conjugate of `(..., 4)`, which is the inverse at unit length."""
    return qt.conjugate(quaternion)


def quaternion_apply(quaternion: Tensor, point: Tensor) -> Tensor:
    """`(..., 3)` points, turned by `(..., 4)` and scaled by its squared length."""
    return _sandwiched(quaternion, point)


def random_quaternions(
    n: int, dtype: torch.dtype | None = None, device: Device = None
) -> Tensor:
    """`(n, 4)` uniform rotations with `w ≥ 0`, from PyTorch's global generator."""
    return _standardized(qt.random(None, (n,), dtype, device=device))


def random_rotations(
    n: int, dtype: torch.dtype | None = None, device: Device = None
) -> Tensor:
    """`(n, 3, 3)` uniform rotations."""
    return qt.to_matrix(random_quaternions(n, dtype, device))


def random_rotation(dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
    """One `(3, 3)` uniform rotation."""
    return random_rotations(1, dtype, device)[0]


def hat(v: Tensor) -> Tensor:
    """The matrix of `y ↦ v × y`, `(..., 3)` to `(..., 3, 3)`."""
    return qt.hat(v)


def hat_inv(h: Tensor) -> Tensor:
    """The vector of a skew-symmetric matrix, `(..., 3, 3)` to `(..., 3)`."""
    _require_shape("hat_inv", "h", h, 3)
    if _is_seen_to_be_nonzero(h + h.mT):
        raise ValueError("pytorch3d.hat_inv: `h` must be skew-symmetric, and is not")
    return torch.stack([h[..., 2, 1], h[..., 0, 2], h[..., 1, 0]], -1)


def so3_exp_map(log_rot: Tensor, eps: float = 1e-4) -> Tensor:
    """`(..., 3)` rotation vectors to `(..., 3, 3)`."""
    return qt.matrices.from_rotvec(log_rot)


def so3_exponential_map(log_rot: Tensor, eps: float = 1e-4) -> Tensor:
    """The older name of `so3_exp_map`."""
    return so3_exp_map(log_rot)


def so3_log_map(R: Tensor, eps: float = 1e-4, cos_bound: float = 1e-4) -> Tensor:
    """`(..., 3, 3)` to `(..., 3)` rotation vectors, at most π long."""
    return _matrix_rotvec(R)


def so3_rotation_angle(
    R: Tensor, eps: float = 1e-4, cos_angle: bool = False, cos_bound: float = 1e-4
) -> Tensor:
    """The angle of `(..., 3, 3)` rotations, or its cosine."""
    return _rotation_angle(R, bool(cos_angle))


def so3_relative_angle(
    R1: Tensor,
    R2: Tensor,
    cos_angle: bool = False,
    cos_bound: float = 1e-4,
    eps: float = 1e-4,
) -> Tensor:
    """The angle between `(..., 3, 3)` rotations, or its cosine."""
    return _relative_angle(R1, R2, bool(cos_angle))


def se3_exp_map(log_transform: Tensor, eps: float = 1e-4) -> Tensor:
    """`(..., 6)` twists to `(..., 4, 4)` for row vectors, with the translation below."""
    return qt.se3.to_matrix(qt.se3.exp(log_transform)).mT


def se3_log_map(transform: Tensor, eps: float = 1e-4, cos_bound: float = 1e-4) -> Tensor:
    """`(..., 4, 4)` for row vectors to `(..., 6)`, with the rotation vector last."""
    _require_shape("se3_log_map", "transform", transform, 4)
    if _is_seen_to_be_nonzero(transform[..., :3, 3]):
        raise ValueError(
            "pytorch3d.se3_log_map: `transform[..., :3, 3]` must be 0, for the translation "
            "is the last row. For a matrix that acts on columns, pass its transpose"
        )
    return _twist(transform)
