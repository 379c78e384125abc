# Written by `make stubs`. Change the JAX twin, and not this file.
"""Every array function of quatjax on PyTorch tensors, with autograd.

`qt.slerp`, `qt.se3.exp`, `qt.losses.geodesic` and the rest run the same source as their
JAX twins, each as one compiled loop or on PyTorch's own operators.
See `docs/pytorch.md`.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

import torch
from numpy.typing import NDArray
from torch import Tensor

from quatjax import Alignment, Fit
from quatjax._api.arguments import Frame, Shape
from quatjax._backends.torch.routes import Route, routes
from quatjax._geometry.frames import Layout
from quatjax._geometry.registry import GroupName
from quatjax._solver.dense.arguments import RowLoss
from quatjax.torch import (
    check,
    distributions,
    harmonics,
    kinematics,
    losses,
    matrices,
    nn,
    pytorch3d,
    se2,
    se3,
    sim3,
    spline,
    stats,
)
from quatjax.torch._bridge import wrap
from quatjax.torch._fuse.function import fuse
from quatjax.torch._fusion import fusion
from quatjax.torch._types import Device, Key, TensorLike

__all__ = [
    "Alignment",
    "Fit",
    "Route",
    "ad",
    "adjoint",
    "align_points",
    "align_vectors",
    "alignment_sensitivity",
    "angle",
    "angle_between",
    "between",
    "bracket",
    "canonical",
    "cayley",
    "cayley_inverse",
    "check",
    "conjugate",
    "difference",
    "distance",
    "distributions",
    "exp",
    "exp_hessian",
    "exp_jacobian",
    "factorize",
    "fit",
    "from_6d",
    "from_axis_angle",
    "from_davenport",
    "from_euler",
    "from_matrix",
    "from_mrp",
    "from_rotvec",
    "from_su2",
    "from_symmetric",
    "from_xyzw",
    "fuse",
    "fusion",
    "general_exp",
    "general_log",
    "geometric_stiffness",
    "gnomonic",
    "gnomonic_inverse",
    "gnomonic_jacobian",
    "grid",
    "harmonics",
    "hat",
    "identity",
    "inverse",
    "is_close",
    "is_rotation_matrix",
    "is_unit",
    "killing",
    "kinematics",
    "left_matrix",
    "log",
    "log_jacobian",
    "losses",
    "matrices",
    "multiply",
    "nearest_rotation",
    "nearest_symmetric",
    "nlerp",
    "nn",
    "norm",
    "normalize",
    "pnp",
    "polar",
    "polar_jacobian",
    "power",
    "project",
    "project_to_geodesic",
    "pure",
    "pytorch3d",
    "random",
    "reflect",
    "reject",
    "retract",
    "right_matrix",
    "rotate",
    "rotvec_jacobian",
    "routes",
    "se2",
    "se3",
    "sim3",
    "slerp",
    "spline",
    "sqrt",
    "stats",
    "swing_twist",
    "symmetry_group",
    "to_6d",
    "to_axis_angle",
    "to_davenport",
    "to_euler",
    "to_matrix",
    "to_mrp",
    "to_rotvec",
    "to_su2",
    "to_xyzw",
    "unwrap",
    "vee",
    "wrap",
]

def ad(x: TensorLike) -> Tensor:
    """The matrix of `y ↦ bracket(x, y)` on S³, which is `2 hat(x)`, `(..., 3, 3)`.

    Examples:
        >>> print(qt.ad([1, 2, 3])[0])
        tensor([0., -6., 4.])
    """

def adjoint(q: TensorLike) -> Tensor:
    """The matrix of `x ↦ q x q⁻¹`, `(..., 4)` to `(..., 3, 3)`. It is `to_matrix`.

    Examples:
        >>> print(qt.adjoint([1, 0, 0, 1])[0])
        tensor([0., -1., 0.])
    """

def align_points(
    source: TensorLike,
    target: TensorLike,
    weights: TensorLike | None = None,
    *,
    scale: bool = False,
) -> Alignment[Tensor]:
    """The pose `(..., 7)` and scale `(...)` that best take `source` onto `target`.

    It minimises `Σ wᵢ ‖targetᵢ − se3.apply(pose, scale · sourceᵢ)‖²` over `(..., N, 3)`
    sets with `(..., N)` weights: Kabsch's method, or Umeyama's with `scale=True`. The
    scale is otherwise 1, as it is when the source has no extent. It never reflects.
    Ties and weights are treated as in `align_vectors`, but none may be infinite.

    Examples:
        >>> source = torch.eye(3)
        >>> print(*qt.align_points(source, 2 * source + 5, scale=True))
        tensor([1.0000, 0.0000, 0.0000, 0.0000, 5.0000, 5.0000, 5.0000]) tensor(2.0000)
    """

def align_vectors(
    source: TensorLike, target: TensorLike, weights: TensorLike | None = None
) -> Tensor:
    """The rotation `(..., 4)`, `w ≥ 0`, that best takes `source` onto `target`.

    It minimises `Σ wᵢ ‖targetᵢ − R sourceᵢ‖²` (Wahba's problem) over `(..., N, 3)` sets
    with `(..., N)` weights. Note the order: SciPy takes the target first. One weight may
    be infinite, which aligns that pair exactly. In a tie, as for collinear sets, it is
    the smallest of the best turns, with a finite gradient. A pair with weight zero is
    absent, whatever it holds. Weights that are negative or all zero give NaN.

    Examples:
        >>> print(qt.align_vectors([[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [-1, 0, 0]]))
        tensor([0.7071, 0.0000, 0.0000, 0.7071])
    """

def alignment_sensitivity(
    source: TensorLike, target: TensorLike, weights: TensorLike | None = None
) -> Tensor:
    """SciPy's sensitivity matrix of `align_vectors`, `(..., 3, 3)`.

    Times the harmonic mean of the observations' variances, it is the covariance of the
    rotation's error: a rotation vector in full radians, in the target's frame. As in SciPy,
    a pair with weight zero counts in that mean, with infinite variance. It is NaN where the
    rotation is not determined, and with an infinite weight.

    Examples:
        >>> print(qt.alignment_sensitivity(torch.eye(3), torch.eye(3)).diagonal())
        tensor([0.5000, 0.5000, 0.5000])
    """

def angle(q: TensorLike) -> Tensor:
    """The angle of the turn in full radians, in [0, π], `(..., 4)` to `(...)`.

    Its derivative is 0 at the identity, and that of `canonical(q)` at a half turn.

    Examples:
        >>> print(qt.angle([1, 0, 0, 1]))
        tensor(1.5708)
    """

def angle_between(a: TensorLike, b: TensorLike) -> Tensor:
    """The angle of `a⁻¹ b` in full radians, in [0, π], `(..., 4)` to `(...)`.

    For `b = ±a` it is exactly 0, with derivative 0. Small angles keep their digits.

    Examples:
        >>> print(qt.angle_between([1, 0, 0, 0], [0, 1, 0, 0]))
        tensor(3.1416)
    """

def between(u: TensorLike, v: TensorLike) -> Tensor:
    """The shortest rotation from direction `u` to `v`, `(..., 3)` to `(..., 4)`.

    Lengths do not matter. Opposite vectors give a half turn about some axis across
    them. Its derivative is the least turn that keeps `u` on `v`. A zero vector gives NaN.

    Examples:
        >>> print(qt.between([2, 0, 0], [0, 3, 0]))
        tensor([0.7071, 0.0000, 0.0000, 0.7071])
    """

def bracket(x: TensorLike, y: TensorLike) -> Tensor:
    """The commutator `x y − y x = 2 x × y` of steps on S³, `(..., 3)`.

    Examples:
        >>> print(qt.bracket([1, 0, 0], [0, 1, 0]))
        tensor([0., 0., 2.])
    """

def canonical(q: TensorLike) -> Tensor:
    """Whichever of `q` and `−q` has a positive first non-zero component, `(..., 4)`.

    The length is kept.

    Examples:
        >>> print(qt.canonical([0, -3, 4, 0]))
        tensor([0., 3., -4., 0.])
    """

def cayley(x: TensorLike) -> Tensor:
    """`(1 − x) / (1 + x)` on S³, `(..., 3)` to `(..., 4)`: `4 atan ‖x‖` about `−x`.

    Examples:
        >>> print(qt.cayley([1, 0, 0]))
        tensor([0.0000, -1.0000, 0.0000, 0.0000])
    """

def cayley_inverse(q: TensorLike) -> Tensor:
    """The inverse of `cayley` on S³, `(..., 4)` to `(..., 3)`. It sees the sign of `q`.

    −1 is a pole, and not valid input.

    Examples:
        >>> print(qt.cayley_inverse([0, -1, 0, 0]))
        tensor([1., 0., 0.])
    """

def conjugate(q: TensorLike) -> Tensor:
    """`(w, −x, −y, −z)`, `(..., 4)`: the opposite rotation, at the same length.

    Examples:
        >>> print(qt.conjugate([1, 2, 3, 4]))
        tensor([1., -2., -3., -4.])
    """

def difference(a: TensorLike, b: TensorLike) -> Tensor:
    """The shortest step, `(..., 3)` in full radians, with `retract(a, step) = ±b`.

    At a half turn it takes the branch of `canonical(a⁻¹ b)`.

    Examples:
        >>> print(qt.difference([1, 0, 0, 0], [1, 0, 0, 1]))
        tensor([0.0000, 0.0000, 1.5708])
    """

def distance(a: TensorLike, b: TensorLike, *, shortest: bool = True) -> Tensor:
    """The distance on S³, `(..., 4)` to `(...)`: half of `angle_between`.

    With `shortest=False` the signs count, and it runs to π. Its derivative is 0 at
    both ends of that range.

    Examples:
        >>> print(qt.distance([1, 0, 0, 0], [-1, 0, 0, 0], shortest=False))
        tensor(3.1416)
    """

def exp(x: TensorLike) -> Tensor:
    """The exponential on S³, `(..., 3)` to `(..., 4)`. It turns by `2‖x‖` radians.

    It is smooth everywhere and never flips the sign.

    Examples:
        >>> print(qt.exp([0, 0, torch.pi / 4]))
        tensor([0.7071, 0.0000, 0.0000, 0.7071])
    """

def exp_hessian(x: TensorLike) -> Tensor:
    """The second derivative of `exp` on S³: `(..., 4, 3, 3)`, the output's axis first.

    Examples:
        >>> print(qt.exp_hessian([0, 0, 0])[0].diagonal())
        tensor([-1., -1., -1.])
    """

def exp_jacobian(x: TensorLike, *, frame: Frame = "body") -> Tensor:
    """The `(..., 3, 3)` matrix from a change of `x` to the step of `exp(x)` on S³.

    In the body frame, `exp(x + dx) ≈ exp(x) · exp(J dx)`. It is smooth everywhere.

    Examples:
        >>> print(qt.exp_jacobian([0, 0, torch.pi / 2])[0])
        tensor([0.0000, 0.6366, 0.0000])
    """

def factorize(q: TensorLike, axes: TensorLike) -> Tensor:
    """Turns `(..., 3, 4)` about the rows of `axes` whose product is `q / ‖q‖`.

    No trigonometry is used. The axes must be mutually orthogonal, to 1e-3; if not, the
    result is NaN. The middle turn is within ±π/2 full radians, the first two factors
    have `w ≥ 0`, and in gimbal lock the last is ±1.

    Examples:
        >>> print(qt.factorize([1, 1, -1, 1], torch.eye(3))[0])
        tensor([0.7071, 0.7071, 0.0000, 0.0000])
    """

@overload
def fit(
    residual: Callable[..., Tensor],
    start: Tensor | NDArray[Any] | list[Any],
    data: TensorLike | Sequence[TensorLike] = (),
    *,
    group: GroupName | None = None,
    bounds: Sequence[TensorLike | None] | None = None,
    loss: RowLoss = None,
    loss_scale: TensorLike = 1.0,
    max_iterations: int = 1000,
    tolerance: float | None = None,
) -> Fit[Tensor, Tensor]:
    """Solve B small least-squares problems at once, each to a local minimum of `½ Σ ‖r‖²`.

    The `values` and the `cost` are differentiable in the data, the bounds, the loss's scale
    and what the residual closes over. A problem that is invalid or runs out of steps has
    not `converged`, and adds nothing to any gradient. Where a minimum is not `unique`, the
    derivative is the least step that keeps it.

    Args:
        residual: `residual(*unknowns, *data)` for one problem, to `(M,)` or `(M, k)`.
        start: `(B, ..., d)`, or a tuple of such arrays for several unknowns.
        data: Arrays with the B problems along axis 0.
        group: What the last axis of a start holds; None for plain numbers. A tuple has an
            entry for each start.
        bounds: `(lower, upper)` for the plain numbers. Each is None, or broadcasts to the
            start, or is a tuple with an entry for each start.
        loss: It acts on the length of each of the M rows, as in `least_squares.cost`.
        loss_scale: The length from which the loss grows more slowly.
        max_iterations: The most steps to try.
        tolerance: The part of the cost that a further step may still promise to remove.
            The default is 1e-6, and on to 1e-12 or to rounding while steps shrink quickly.

    Examples:
        >>> seen = [[1.0, 2.0, 3.0], [7.0, 8.0, 9.0]]
        >>> found = qt.fit(lambda x, seen: x - seen, [[0.0], [0.0]], (seen,), bounds=(0, 5))
        >>> print(found.values[:, 0], found.cost)
        tensor([2., 5.]) tensor([1.0000, 14.5000])
    """

@overload
def fit(
    residual: Callable[..., Tensor],
    start: tuple[TensorLike, ...],
    data: TensorLike | Sequence[TensorLike] = (),
    *,
    group: GroupName | tuple[GroupName | None, ...] | None = None,
    bounds: Sequence[TensorLike | None] | None = None,
    loss: RowLoss = None,
    loss_scale: TensorLike = 1.0,
    max_iterations: int = 1000,
    tolerance: float | None = None,
) -> Fit[tuple[Tensor, ...], Tensor]:
    """Solve B small least-squares problems at once, each to a local minimum of `½ Σ ‖r‖²`.

    The `values` and the `cost` are differentiable in the data, the bounds, the loss's scale
    and what the residual closes over. A problem that is invalid or runs out of steps has
    not `converged`, and adds nothing to any gradient. Where a minimum is not `unique`, the
    derivative is the least step that keeps it.

    Args:
        residual: `residual(*unknowns, *data)` for one problem, to `(M,)` or `(M, k)`.
        start: `(B, ..., d)`, or a tuple of such arrays for several unknowns.
        data: Arrays with the B problems along axis 0.
        group: What the last axis of a start holds; None for plain numbers. A tuple has an
            entry for each start.
        bounds: `(lower, upper)` for the plain numbers. Each is None, or broadcasts to the
            start, or is a tuple with an entry for each start.
        loss: It acts on the length of each of the M rows, as in `least_squares.cost`.
        loss_scale: The length from which the loss grows more slowly.
        max_iterations: The most steps to try.
        tolerance: The part of the cost that a further step may still promise to remove.
            The default is 1e-6, and on to 1e-12 or to rounding while steps shrink quickly.

    Examples:
        >>> seen = [[1.0, 2.0, 3.0], [7.0, 8.0, 9.0]]
        >>> found = qt.fit(lambda x, seen: x - seen, [[0.0], [0.0]], (seen,), bounds=(0, 5))
        >>> print(found.values[:, 0], found.cost)
        tensor([2., 5.]) tensor([1.0000, 14.5000])
    """

def from_6d(x: TensorLike, *, layout: Layout = "columns") -> Tensor:
    """Gram-Schmidt on two axes (Zhou et al. 2019), `(..., 6)` to `(..., 4)`.

    `x` holds the first column of the matrix and then the second; or its first two
    `"rows"`; or the two columns `"interleaved"`. Any finite input gives a unit quaternion
    with `w ≥ 0` and a finite gradient: a zero first axis is taken as +x, and a second that
    is zero or parallel to it as some direction across it.

    Examples:
        >>> print(qt.from_6d([0, 2, 0, -1, 5, 0]))
        tensor([0.7071, 0.0000, 0.0000, 0.7071])
    """

def from_axis_angle(axis: TensorLike, angle: TensorLike, degrees: bool = False) -> Tensor:
    """The turn by `angle` `(...)`, in full radians, about `axis` `(..., 3)`.

    The length of the axis does not matter, but zero gives NaN. The sign never flips.

    Examples:
        >>> print(qt.from_axis_angle([0, 0, 2], 90, degrees=True))
        tensor([0.7071, 0.0000, 0.0000, 0.7071])
    """

def from_davenport(
    angles: TensorLike, axes: TensorLike, *, intrinsic: bool, degrees: bool = False
) -> Tensor:
    """Turns by `(..., K)` angles, in full radians, about the rows of `(..., K, 3)` axes.

    The axes move with the body if `intrinsic`. They need be neither unit nor
    orthogonal; a zero axis gives NaN. Returns `(..., 4)`, and never flips the sign.

    Examples:
        >>> axes = [[0, 0, 1], [1, 0, 0]]
        >>> print(qt.from_davenport([90, 90], axes, intrinsic=True, degrees=True))
        tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """

def from_euler(angles: TensorLike, seq: str, degrees: bool = False) -> Tensor:
    """The rotation `(..., 4)` of `(..., len(seq))` Euler angles in full radians.

    `seq` has one to three axes, spelt as in SciPy: `"XYZ"` turns about the moving axes
    and `"xyz"` about the fixed ones. The sign never flips.

    Examples:
        >>> print(qt.from_euler([90, 90], "ZX", degrees=True))
        tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """

def from_matrix(m: TensorLike) -> Tensor:
    """The quaternion of a rotation matrix, `(..., 3, 3)` to `(..., 4)`, with `w ≥ 0`.

    The matrix may be rounded and may carry a positive scale. A determinant of zero or
    less gives NaN. For any other matrix use `nearest_rotation`.

    Examples:
        >>> print(qt.from_matrix(torch.tensor([1, -1, -1]).diag()))
        tensor([0., 1., 0., 0.])
    """

def from_mrp(mrp: TensorLike) -> Tensor:
    """From modified Rodrigues parameters, tan(angle / 4) · axis, `(..., 3)`.

    Returns `(..., 4)`, and never flips the sign.

    Examples:
        >>> print(qt.from_mrp([0, 0, 1]))
        tensor([0.0000, 0.0000, 0.0000, 1.0000])
    """

def from_rotvec(v: TensorLike, *, degrees: bool = False) -> Tensor:
    """The turn by `‖v‖` full radians about `v`, `(..., 3)` to `(..., 4)`.

    It is smooth everywhere, zero included, and never flips the sign.

    Examples:
        >>> print(qt.from_rotvec([1, 0, 0]))
        tensor([0.8776, 0.4794, 0.0000, 0.0000])
    """

def from_su2(m: TensorLike) -> Tensor:
    """The inverse of `to_su2`, `(..., 2, 2)` to `(..., 4)`.

    A matrix that is not of that form gives the nearest one that is.

    Examples:
        >>> print(qt.from_su2([[1j, 0], [0, -1j]]))
        tensor([0., 1., 0., 0.])
    """

def from_symmetric(x: TensorLike) -> Tensor:
    """The lowest eigenvector of a symmetric 4×4, `(..., 10)` to `(..., 4)`, with `w ≥ 0`.

    This is the 10D representation of Peretroukhin et al. (2020). `x` is the upper
    triangle over `w x y z`, row by row. Ties are treated as in `nearest_rotation`.

    Examples:
        >>> print(qt.from_symmetric([2, 0, 0, 0, 3, 0, 0, 1, 0, 4]))
        tensor([0., 0., 1., 0.])
    """

def from_xyzw(xyzw: TensorLike) -> Tensor:
    """Reorder `(..., 4)` from `x y z w` (SciPy, RoMa, ROS) to `w x y z`.

    Examples:
        >>> print(qt.from_xyzw([1, 2, 3, 4]))
        tensor([4., 1., 2., 3.])
    """

def general_exp(q: TensorLike) -> Tensor:
    """The exponential of any quaternion, `eʷ exp(v)`, `(..., 4)` to `(..., 4)`.

    Examples:
        >>> print(qt.general_exp([1, 0, 0, torch.pi / 2]))
        tensor([0.0000, 0.0000, 0.0000, 2.7183])
    """

def general_log(q: TensorLike) -> Tensor:
    """The principal logarithm `(ln ‖q‖, θ n)`, θ in [0, π], `(..., 4)` to `(..., 4)`.

    On the negative reals the axis is +x. Zero is a pole, and not valid input.

    Examples:
        >>> print(qt.general_log([-1, 0, 0, 0]))
        tensor([0.0000, 3.1416, 0.0000, 0.0000])
    """

def geometric_stiffness(point: TensorLike, force: TensorLike) -> Tensor:
    """The Hessian of `force · rotate(from_rotvec(φ), point)` at φ = 0, `(..., 3, 3)`.

    It is per rotation vector, in full radians; per step on S³ it is four times larger.

    Examples:
        >>> print(qt.geometric_stiffness([1, 0, 0], [1, 0, 0]).diagonal())
        tensor([0., -1., -1.])
    """

def gnomonic(q: TensorLike) -> Tensor:
    """The Gibbs vector `v / w`, `(..., 4)` to `(..., 3)`: tan θ · n on S³.

    Geodesics become straight lines. A half turn (`w = 0`) is a pole, and not valid
    input.

    Examples:
        >>> print(qt.gnomonic([2, 0, 0, 1]))
        tensor([0.0000, 0.0000, 0.5000])
    """

def gnomonic_inverse(g: TensorLike) -> Tensor:
    """`normalize(1 + g)`, `(..., 3)` to `(..., 4)`: the turn by `2 atan ‖g‖`.

    Examples:
        >>> print(qt.gnomonic_inverse([0, 0, 1]))
        tensor([0.7071, 0.0000, 0.0000, 0.7071])
    """

def gnomonic_jacobian(q: TensorLike, *, frame: Frame = "body") -> Tensor:
    """The `(..., 3, 3)` matrix from a step of `q` on S³ to the change of `gnomonic(q)`.

    A half turn (`w = 0`) is a pole, and not valid input.

    Examples:
        >>> print(qt.gnomonic_jacobian([1, 0, 0, 1])[0])
        tensor([1., -1., 0.])
    """

def grid(count: int, dtype: torch.dtype | None = None, *, device: Device = None) -> Tensor:
    """`(count, 4)` unit quaternions that cover the rotations evenly, always the same.

    They lie on the super-Fibonacci spiral of Alexa (2022), which exists for any count.

    Examples:
        >>> qt.grid(1000).shape
        torch.Size([1000, 4])
    """

def hat(x: TensorLike) -> Tensor:
    """The matrix of `y ↦ x × y`, `(..., 3)` to `(..., 3, 3)`.

    Examples:
        >>> print(qt.hat([1, 2, 3])[0])
        tensor([0., -3., 2.])
    """

def identity(
    shape: Shape = (), dtype: torch.dtype | None = None, *, device: Device = None
) -> Tensor:
    """The quaternion `(1, 0, 0, 0)`, repeated to `shape + (4,)`.

    Examples:
        >>> print(qt.identity())
        tensor([1., 0., 0., 0.])
    """

def inverse(q: TensorLike) -> Tensor:
    """`conjugate(q) / norm(q)²`, `(..., 4)`. NaN for the zero quaternion.

    Examples:
        >>> print(qt.inverse([0, 2, 0, 0]))
        tensor([0.0000, -0.5000, 0.0000, 0.0000])
    """

def is_close(a: TensorLike, b: TensorLike, atol: TensorLike | None = None) -> Tensor:
    """Whether two rotations are within `atol` full radians, `(..., 4)` to `(...)`.

    The default `atol` is that of `is_unit`.

    Examples:
        >>> print(qt.is_close([1, 0, 0, 0], [-2, 0, 0, 0]))
        tensor(True)
    """

def is_rotation_matrix(m: TensorLike, atol: TensorLike | None = None) -> Tensor:
    """Whether `m mᵀ` is within `atol` of I and det > 0, `(..., 3, 3)` to `(...)`.

    The default `atol` is that of `is_unit`.

    Examples:
        >>> print(qt.is_rotation_matrix([torch.eye(3), -torch.eye(3)]))
        tensor([True, False])
    """

def is_unit(q: TensorLike, atol: TensorLike | None = None) -> Tensor:
    """Whether the length is within `atol` of 1, `(..., 4)` to `(...)`.

    By default `atol` is 1e-6 in float64, 8e-6 in float32, and four machine epsilons in
    half precision.

    Examples:
        >>> print(qt.is_unit([[1, 0, 0, 0], [1, 1, 0, 0]]))
        tensor([True, False])
    """

def killing(x: TensorLike, y: TensorLike) -> Tensor:
    """The Killing form on S³, `tr(ad x · ad y) = −8 xᵀy`, `(..., 3)` to `(...)`.

    Examples:
        >>> print(qt.killing([1, 0, 0], [2, 5, 0]))
        tensor(-16.)
    """

def left_matrix(q: TensorLike) -> Tensor:
    """The `(..., 4, 4)` matrix of `b ↦ multiply(q, b)`.

    Examples:
        >>> print(qt.left_matrix([1, 2, 3, 4])[1])
        tensor([2., 1., -4., 3.])
    """

def log(q: TensorLike, *, shortest: bool = True) -> Tensor:
    """The logarithm on S³, `(..., 4)` to `(..., 3)`: half the rotation vector.

    By default `q` and `−q` agree and the length is at most π/2; a half turn takes the
    branch of `canonical(q)`. With `shortest=False` the length runs to π, and −1 gives
    `(π, 0, 0)` with derivative 0.

    Examples:
        >>> print(qt.log([1, 0, 0, 1]))
        tensor([0.0000, 0.0000, 0.7854])
    """

def log_jacobian(q: TensorLike, *, frame: Frame = "body") -> Tensor:
    """The `(..., 3, 3)` matrix from a step of `q` on S³ to the change of `log(q)`.

    It inverts `exp_jacobian(log(q))`, on the branch that `log` takes by default.

    Examples:
        >>> print(qt.log_jacobian([0, 0, 0, 1])[0])
        tensor([0.0000, -1.5708, 0.0000])
    """

def multiply(a: TensorLike, b: TensorLike) -> Tensor:
    """The Hamilton product of two `(..., 4)` arrays. As rotations, `b` acts first.

    Lengths multiply; nothing is normalised.

    Examples:
        >>> print(qt.multiply([0, 1, 0, 0], [0, 0, 1, 0]))
        tensor([0., 0., 0., 1.])
    """

def nearest_rotation(m: TensorLike) -> Tensor:
    """The rotation nearest to any matrix, `(..., 3, 3)` to `(..., 4)`, with `w ≥ 0`.

    This is the 9D representation of Levinson et al. (2020). Its derivative comes from
    the optimality condition, so equal singular values do no harm. Where the answer is
    not unique it is the smallest of the best turns, with a finite gradient.

    Examples:
        >>> print(qt.nearest_rotation([[1, 1, 0], [0, 1, 0], [0, 0, 1]]))
        tensor([0.9732, 0.0000, 0.0000, -0.2298])
    """

@overload
def nearest_symmetric(
    q: TensorLike,
    reference: TensorLike,
    group: str | TensorLike | None,
    *,
    left: str | TensorLike | None = None,
    return_indices: Literal[False] = False,
) -> Tensor:
    """The copy `l · q · g` nearest to `reference`, `(..., 4)`, over two groups.

    `group` holds the g and `left` the l. Each is a group as in `losses.symmetric`, or
    None. With `return_indices` the result is `(copy, left_index, right_index)`, with None
    for an absent group, and neither may be continuous. The identity, where K rows leave it
    out, has the index K. With the identity as reference this is SciPy's `reduce`.

    Examples:
        >>> q = qt.from_euler([100], "z", degrees=True)
        >>> print(qt.to_rotvec(qt.nearest_symmetric(q, qt.identity(), "C4"), degrees=True))
        tensor([0.0000, 0.0000, 10.0000])
    """

@overload
def nearest_symmetric(
    q: TensorLike,
    reference: TensorLike,
    group: str | TensorLike | None,
    *,
    left: str | TensorLike | None = None,
    return_indices: Literal[True],
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The copy `l · q · g` nearest to `reference`, `(..., 4)`, over two groups.

    `group` holds the g and `left` the l. Each is a group as in `losses.symmetric`, or
    None. With `return_indices` the result is `(copy, left_index, right_index)`, with None
    for an absent group, and neither may be continuous. The identity, where K rows leave it
    out, has the index K. With the identity as reference this is SciPy's `reduce`.

    Examples:
        >>> q = qt.from_euler([100], "z", degrees=True)
        >>> print(qt.to_rotvec(qt.nearest_symmetric(q, qt.identity(), "C4"), degrees=True))
        tensor([0.0000, 0.0000, 10.0000])
    """

@overload
def nearest_symmetric(
    q: TensorLike,
    reference: TensorLike,
    group: str | TensorLike | None,
    *,
    left: str | TensorLike | None = None,
    return_indices: bool,
) -> Tensor | tuple[Tensor, Tensor | None, Tensor | None]:
    """The copy `l · q · g` nearest to `reference`, `(..., 4)`, over two groups.

    `group` holds the g and `left` the l. Each is a group as in `losses.symmetric`, or
    None. With `return_indices` the result is `(copy, left_index, right_index)`, with None
    for an absent group, and neither may be continuous. The identity, where K rows leave it
    out, has the index K. With the identity as reference this is SciPy's `reduce`.

    Examples:
        >>> q = qt.from_euler([100], "z", degrees=True)
        >>> print(qt.to_rotvec(qt.nearest_symmetric(q, qt.identity(), "C4"), degrees=True))
        tensor([0.0000, 0.0000, 10.0000])
    """

def nlerp(a: TensorLike, b: TensorLike, t: TensorLike) -> Tensor:
    """The normalised blend of `a` and `±b`: `slerp`'s path, at an uneven rate.

    Shapes and signs are as for `slerp`.

    Examples:
        >>> print(qt.nlerp([1, 0, 0, 0], [0, 0, 0, 1], 0.25))
        tensor([0.9487, 0.0000, 0.0000, 0.3162])
    """

def norm(q: TensorLike) -> Tensor:
    """The length, `(..., 4)` to `(...)`, at any scale. Its derivative at zero is 0.

    Examples:
        >>> print(qt.norm([1, 1, 1, 1]))
        tensor(2.)
    """

def normalize(q: TensorLike) -> Tensor:
    """`q / norm(q)`, `(..., 4)`, at any scale. NaN for the zero quaternion.

    Examples:
        >>> print(qt.normalize([1e-13, 0, 0, 0]))
        tensor([1., 0., 0., 0.])
    """

def pnp(
    points: TensorLike,
    pixels: TensorLike,
    weights: TensorLike | None = None,
    *,
    start: TensorLike | None = None,
    loss: RowLoss = None,
    loss_scale: TensorLike = 1.0,
    max_iterations: int = 100,
    tolerance: float | None = None,
) -> Fit[Tensor, Tensor]:
    """The pose `(..., 7)` from a model to a camera that sees its points at these pixels.

    It minimises `½ Σ w ‖(x / z, y / z) − pixel‖²` with the points in front, and is
    differentiable as `fit` is. With fewer than three points of positive weight, a negative
    weight or a NaN, the pose is the identity, the cost is NaN, and it has not `converged`.
    Nor has a pose that the points leave open, so `unique` is the same.

    Args:
        points: `(..., N, 3)`, in the model's frame. They may lie in a plane.
        pixels: `(..., N, 2)`, with the intrinsics removed.
        weights: `(..., N)`. A point of weight 0 is absent, and may be NaN.
        start: A pose `(..., 7)` to descend from. By default it searches all rotations.
        loss: It acts on each point's error times the root of its weight.
        loss_scale: As in `fit`.
        max_iterations: The most steps to try from the start.
        tolerance: As in `fit`.

    Examples:
        >>> square = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
        >>> found = qt.pnp(square, [[0.25, 0.5], [0.5, 0.5], [0.5, 0.75], [0.25, 0.75]])
        >>> print(found.values[4:])
        tensor([1.0000, 2.0000, 4.0000])
    """

def polar(q: TensorLike) -> tuple[Tensor, Tensor]:
    """`(θ, n)` on S³ with `q / ‖q‖ = cos θ + n sin θ`, shaped `(...)` and `(..., 3)`.

    It sees the sign of `q`, and θ is in [0, π]. At ±1 the axis is +x, and both
    derivatives are 0.

    Examples:
        >>> print(*qt.polar([-1, 0, 1, 0]))
        tensor(2.3562) tensor([0., 1., 0.])
    """

def polar_jacobian(q: TensorLike, *, frame: Frame = "body") -> tuple[Tensor, Tensor]:
    """The changes of `polar`'s θ and n per step on S³: `(..., 3)` and `(..., 3, 3)`.

    The second grows as 1 / sin θ. At ±1, where the axis is open, both are 0.

    Examples:
        >>> print(qt.polar_jacobian([1, 0, 0, 1])[0])
        tensor([0., 0., 1.])
    """

def power(q: TensorLike, t: TensorLike) -> Tensor:
    """`q` to the power `t`: `(..., 4)` and `(...)` to `(..., 4)`, length included.

    A Python integer `t` multiplies, so it is smooth at zero and on the negative reals.
    Any other `t` gives `general_exp(t * general_log(q))`, for which zero is not valid
    input. The sign of `q` counts: use `power(canonical(q), t)` for the short way.

    Examples:
        >>> print(qt.power([0, 2, 0, 0], 2))
        tensor([-4., 0., 0., 0.])
    """

def project(points: TensorLike, direction: TensorLike) -> Tensor:
    """The part of `points` along `direction`, `(..., 3)`. A zero direction gives NaN.

    Examples:
        >>> print(qt.project([1, 2, 3], [0, 0, 5]))
        tensor([0., 0., 3.])
    """

def project_to_geodesic(
    q: TensorLike, direction: TensorLike, base: TensorLike | None = None
) -> tuple[Tensor, Tensor]:
    """The rotation nearest to `q` on the geodesic `base · exp(α n)`, and its α.

    `n` is `direction` at unit length, and `base` is the identity by default. α is an
    angle on S³, in (−π/2, π/2]. Shapes are `(..., 4)` and `(...)`. Where all points are
    equally far, α is 0 with derivative 0.

    Examples:
        >>> print(*qt.project_to_geodesic([1, 0.3, 0, 1], [0, 0, 1]))
        tensor([0.7071, 0.0000, 0.0000, 0.7071]) tensor(0.7854)
    """

def pure(v: TensorLike) -> Tensor:
    """The imaginary quaternion `(0, v)`, `(..., 3)` to `(..., 4)`.

    Examples:
        >>> print(qt.pure([1, 2, 3]))
        tensor([0., 1., 2., 3.])
    """

def random(
    key: Key, shape: Shape = (), dtype: torch.dtype | None = None, *, device: Device = None
) -> Tensor:
    """Unit quaternions, `shape + (4,)`, uniform over the rotations.

    Examples:
        >>> qt.random(torch.Generator(), (5,)).shape
        torch.Size([5, 4])
    """

def reflect(points: TensorLike, normal: TensorLike) -> Tensor:
    """Mirror `(..., 3)` points in a plane through 0. A zero normal gives NaN.

    Examples:
        >>> print(qt.reflect([1, 2, 3], [0, 0, 5]))
        tensor([1., 2., -3.])
    """

def reject(points: TensorLike, direction: TensorLike) -> Tensor:
    """The part of `points` across `direction`, `(..., 3)`. A zero direction gives NaN.

    Examples:
        >>> print(qt.reject([1, 2, 3], [0, 0, 5]))
        tensor([1., 2., 0.])
    """

def retract(q: TensorLike, step: TensorLike) -> Tensor:
    """`q · from_rotvec(step)`, `(..., 4)`: a body-frame step `(..., 3)` in radians.

    Examples:
        >>> print(qt.retract(qt.identity(), [torch.pi, 0, 0]))
        tensor([0.0000, 1.0000, 0.0000, 0.0000])
    """

def right_matrix(q: TensorLike) -> Tensor:
    """The `(..., 4, 4)` matrix of `a ↦ multiply(a, q)`.

    Examples:
        >>> print(qt.right_matrix([1, 2, 3, 4])[1])
        tensor([2., 1., 4., -3.])
    """

def rotate(q: TensorLike, points: TensorLike) -> Tensor:
    """Turn `(..., 3)` points by `(..., 4)` rotations.

    The batch shapes broadcast: for a cloud per rotation, pass `q[..., None, :]`.

    Examples:
        >>> print(qt.rotate([1, 0, 0, 1], [1, 0, 0]))
        tensor([0.0000, 1.0000, 0.0000])
    """

def rotvec_jacobian(
    v: TensorLike, *, frame: Frame = "body", inverse: bool = False
) -> Tensor:
    """SO(3)'s right (`"body"`) or left (`"spatial"`) Jacobian, `(..., 3, 3)`.

    `v` is `(..., 3)` in full radians, and in the body frame
    `from_rotvec(v + dv) ≈ retract(from_rotvec(v), J dv)`. The inverse has poles where
    `‖v‖` is a positive multiple of 2π; those are not valid input.

    Examples:
        >>> print(qt.rotvec_jacobian([0, 0, torch.pi])[0])
        tensor([0.0000, 0.6366, 0.0000])
    """

def slerp(a: TensorLike, b: TensorLike, t: TensorLike, *, shortest: bool = True) -> Tensor:
    """Turn from `a` (t = 0) to `b` (t = 1) at a constant rate, and on beyond them.

    `a` and `b` are `(..., 4)`, and `t` broadcasts against their batch shape. It is
    smooth in all three, at equal ends too, and keeps the sign of `a`. With
    `shortest=False` it ends at `b` itself, and goes about the x axis if `b = −a`.

    Examples:
        >>> print(qt.slerp([1, 0, 0, 0], [0, 0, 0, 1], 0.5))
        tensor([0.7071, 0.0000, 0.0000, 0.7071])
    """

def sqrt(q: TensorLike) -> Tensor:
    """The principal square root of any quaternion, `(..., 4)`, without trigonometry.

    For a unit `q` it is half the turn. On the negative reals the axis is +x, and has
    derivative 0. At zero the root and its derivative are 0.

    Examples:
        >>> print(qt.sqrt([-4, 0, 0, 0]))
        tensor([0., 2., 0., 0.])
    """

def swing_twist(q: TensorLike, axis: TensorLike) -> tuple[Tensor, Tensor]:
    """Unit `(swing, twist)`, each `(..., 4)`, whose product is `q` at unit length.

    The twist turns about `axis`, with `w ≥ 0`, and the swing about an axis across it.
    If the swing is a half turn the twist is open, and is the identity.

    Examples:
        >>> print(*qt.swing_twist([1, 1, -1, 1], [0, 0, 1]))
        tensor([0.7071, 0.7071, 0.0000, 0.0000]) tensor([0.7071, 0.0000, 0.0000, 0.7071])
    """

def symmetry_group(
    name: str,
    axis: Literal["x", "y", "z", "X", "Y", "Z"] = "z",
    dtype: torch.dtype | None = None,
    *,
    device: Device = None,
) -> Tensor:
    """The `(K, 4)` rotations of a finite group, the identity first, oriented as SciPy's.

    `name` is `"T"`, `"O"` or `"I"` (12, 24 and 60 rotations), or `"Cn"` or `"Dn"` (n and
    2n), whose main axis is `axis`.

    Examples:
        >>> qt.symmetry_group("D6").shape
        torch.Size([12, 4])
    """

def to_6d(q: TensorLike, *, layout: Layout = "columns") -> Tensor:
    """Two axes of the matrix, `(..., 4)` to `(..., 6)`, in a `layout` of `from_6d`.

    Examples:
        >>> print(qt.to_6d([1, 0, 0, 1]))
        tensor([0., 1., 0., -1., 0., 0.])
    """

def to_axis_angle(q: TensorLike, degrees: bool = False) -> tuple[Tensor, Tensor]:
    """The unit axis `(..., 3)` and the angle `(...)` in full radians, in [0, π].

    At the identity the axis is +x, and both derivatives are 0. Near it the axis has a
    huge derivative, so optimise through `to_rotvec` instead.

    Examples:
        >>> print(*qt.to_axis_angle([1, 0, -1, 0], degrees=True))
        tensor([0., -1., 0.]) tensor(90.)
    """

def to_davenport(
    q: TensorLike, axes: TensorLike, *, intrinsic: bool, degrees: bool = False
) -> Tensor:
    """The `(..., 3)` angles in full radians about the rows of `(..., 3, 3)` axes.

    The middle axis must be orthogonal to the others, to 1e-3; if not, the result is
    NaN. Gimbal lock is treated as in `to_euler`.

    Examples:
        >>> print(qt.to_davenport([1, 0, 0, 1], torch.eye(3), intrinsic=True))
        tensor([0.0000, 0.0000, 1.5708])
    """

def to_euler(q: TensorLike, seq: str, degrees: bool = False) -> Tensor:
    """Euler angles in full radians, `(..., 4)` to `(..., 3)`, for a three-axis `seq`.

    The outer angles are in [−π, π]. The middle one is in [0, π] if the outer axes are
    the same, and in [−π/2, π/2] if not. In gimbal lock the third angle is 0, the angles
    still give the rotation, and derivatives are finite.

    Examples:
        >>> print(qt.to_euler([1, 1, 1, 1], "ZXY", degrees=True))
        tensor([90., 90., 0.])
    """

def to_matrix(q: TensorLike) -> Tensor:
    """The rotation matrix, `(..., 4)` to `(..., 3, 3)`, acting on column vectors.

    Examples:
        >>> print(qt.to_matrix([0, 1, 0, 0]).diagonal())
        tensor([1., -1., -1.])
    """

def to_mrp(q: TensorLike) -> Tensor:
    """Modified Rodrigues parameters, `(..., 4)` to `(..., 3)`, at most 1 long.

    A half turn takes the branch of `canonical(q)`.

    Examples:
        >>> print(qt.to_mrp([1, 0, 0, 1]))
        tensor([0.0000, 0.0000, 0.4142])
    """

def to_rotvec(q: TensorLike, *, degrees: bool = False) -> Tensor:
    """The rotation vector in full radians, `(..., 4)` to `(..., 3)`, at most π long.

    A half turn takes the branch of `canonical(q)`, and that branch's derivative.

    Examples:
        >>> print(qt.to_rotvec([0, 1, 0, 0]))
        tensor([3.1416, 0.0000, 0.0000])
    """

def to_su2(q: TensorLike) -> Tensor:
    """The complex `(..., 2, 2)` matrix `[[w + ix, y + iz], [−y + iz, w − ix]]`.

    The length is kept. Half-precision input gives complex64.

    Examples:
        >>> print(qt.to_su2([1, 2, 3, 4])[0])
        tensor([1.+2.j, 3.+4.j])
    """

def to_xyzw(q: TensorLike) -> Tensor:
    """Reorder `(..., 4)` from `w x y z` to `x y z w` (SciPy, RoMa, ROS).

    Examples:
        >>> print(qt.to_xyzw([4, 1, 2, 3]))
        tensor([1., 2., 3., 4.])
    """

def unwrap(q: TensorLike, axis: int = 0) -> Tensor:
    """Remove the sign jumps along a sequence, keeping its first sign and all lengths.

    `q` is `(N, ..., 4)`, or runs along another `axis` of the array.

    Examples:
        >>> print(qt.unwrap([[1, 0, 0, 0], [-2, 0, 0, -1]])[1])
        tensor([2., 0., 0., 1.])
    """

def vee(m: TensorLike) -> Tensor:
    """The vector of the skew part of `m`, `(..., 3, 3)` to `(..., 3)`. It undoes `hat`.

    Examples:
        >>> print(qt.vee(qt.hat([1, 2, 3]) + torch.eye(3)))
        tensor([1., 2., 3.])
    """
