"""The maps in which PyTorch3D's conventions on length and sign differ from ours.

`quatjax.torch.pytorch3d` gives them their public names. Like its own, they take any finite
input, so that a program which multiplies padded rows by zero keeps training.
"""

from quatjax._api.arguments import MATRIX, POINT, QUATERNION, Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split, split_matrix
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.se3 import Se3Element, join_twist, screw_logarithm
from quatjax._geometry.so3.algebra import body_tangent, conjugated, product
from quatjax._geometry.so3.euler import euler_angles
from quatjax._geometry.so3.exponential import sphere_logarithm
from quatjax._geometry.so3.geodesics import arc_length, relative
from quatjax._geometry.so3.matrices import trace_form
from quatjax._numerics.components import Matrix, basis, best, dot, select, total, transposed
from quatjax._numerics.lengths import largest, length, unit


def _standardized(q: Vector) -> Vector:
    """Unlike `canonical`, it leaves a half turn's sign alone."""
    return select(xp.settled(q.w) < 0, -q, q)


def _quaternion(m: Matrix) -> Vector:
    """The row of 4 q qᵀ with the largest diagonal entry, at least 1 for any `m`."""
    outer = trace_form(m, 1.0)
    diagonal = [row[k] for k, row in enumerate(outer)]
    scores = [xp.settled(x) for x in diagonal]
    row, entry = best(scores, list(zip(outer, diagonal, strict=True)))
    return _standardized(row / (2 * xp.sqrt(entry)))


def _read(m: ArrayLike) -> Vector:
    return _quaternion(split_matrix(m))


def _scaled_rotvec(q: Vector) -> Array:
    # On the real axis the result is 0, and below zero it has no derivative.
    is_open = (largest(q.v) == 0) & (q.w <= 0)
    return join(sphere_logarithm(select(is_open, basis(q)[0], q)) * (2 * length(q)))


@array_function("pytorch3d.standardize_quaternion", quaternions=QUATERNION)
def standardized(quaternions: ArrayLike) -> Array:
    return join(_standardized(split(quaternions)))


@array_function("pytorch3d.quaternion_multiply", a=QUATERNION, b=QUATERNION)
def standardized_product(a: ArrayLike, b: ArrayLike) -> Array:
    return join(_standardized(product(split(a), split(b))))


@array_function("pytorch3d.quaternion_apply", quaternion=QUATERNION, point=POINT)
def sandwiched(quaternion: ArrayLike, point: ArrayLike) -> Array:
    q = split(quaternion)
    return join(product(body_tangent(q, split(point)), conjugated(q)).v)


@array_function("pytorch3d.quaternion_to_axis_angle", quaternions=QUATERNION)
def quaternion_rotvec(quaternions: ArrayLike) -> Array:
    return _scaled_rotvec(split(quaternions))


@array_function("pytorch3d.matrix_to_quaternion", matrix=MATRIX)
def matrix_quaternion(matrix: ArrayLike) -> Array:
    return join(_read(matrix))


@array_function("pytorch3d.matrix_to_axis_angle", matrix=MATRIX)
def matrix_rotvec(matrix: ArrayLike) -> Array:
    return _scaled_rotvec(_read(matrix))


@array_function("pytorch3d.matrix_to_euler_angles", matrix=MATRIX)
def matrix_euler(matrix: ArrayLike, convention: str) -> Array:
    name = "pytorch3d.matrix_to_euler_angles"
    return euler_angles(name, unit(_read(matrix)), convention, False)


@array_function("pytorch3d.so3_rotation_angle", R=MATRIX)
def rotation_angle(R: ArrayLike, cos_angle: bool) -> Array:
    if cos_angle:
        return 0.5 * (total(row[k] for k, row in enumerate(split_matrix(R))) - 1)
    return 2 * arc_length(_read(R))


@array_function("pytorch3d.so3_relative_angle", R1=MATRIX, R2=MATRIX)
def relative_angle(R1: ArrayLike, R2: ArrayLike, cos_angle: bool) -> Array:
    if cos_angle:
        return 0.5 * (total(map(dot, split_matrix(R1), split_matrix(R2))) - 1)
    return 2 * arc_length(relative(_read(R1), _read(R2)))


@array_function("pytorch3d.se3_log_map", transform=Argument((4, 4)))
def twist(transform: ArrayLike) -> Array:
    *columns, t = (row.cut(3)[0] for row in split_matrix(transform))
    return join_twist(screw_logarithm(Se3Element(_quaternion(transposed(columns)), t)))
