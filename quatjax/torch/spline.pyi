# Written by `make stubs`. Change the JAX twin, and not this file.
"""Curves through or near a sequence of rotations or poses.

Controls and keys are `(N, ..., 4)`, and a curve at the times `t` is
`t.shape + batch + (4,)`. Sign jumps in the sequence do not matter: the curve is
continuous on the sphere, with the sign of the first element. `bspline` and `bezier` also
take the elements of `se2`, `se3` or `sim3`, if `group` names it.
"""

from typing import Literal

from torch import Tensor

from quatjax._geometry.registry import GroupName
from quatjax.torch._types import TensorLike

__all__ = ["bezier", "bspline", "interpolate"]

def bezier(controls: TensorLike, t: TensorLike, *, group: GroupName = "so3") -> Tensor:
    """The Bézier curve of degree N − 1, from the first control (t = 0) to the last (1).

    Every control acts on the whole curve, so use `bspline` for many controls. They are
    elements of `group`.

    Examples:
        >>> controls = qt.from_rotvec([[0, 0, 0], [0, 0, 2], [0, 0, 2]])
        >>> print(qt.to_rotvec(qt.spline.bezier(controls, 0.5)))
        tensor([0.0000, 0.0000, 1.5000])
    """

def bspline(
    controls: TensorLike, t: TensorLike, *, degree: int = 3, group: GroupName = "so3"
) -> Tensor:
    """The uniform, unclamped B-spline of N controls: N − degree segments over [0, 1].

    It has `degree − 1` continuous derivatives and passes near its controls, not through
    them. Outside [0, 1] the end segments go on. The controls are elements of `group`.

    Examples:
        >>> controls = qt.from_rotvec([[0, 0, 0], [0, 0, 1], [0, 0, 2], [0, 0, 3]])
        >>> print(qt.to_rotvec(qt.spline.bspline(controls, 0.5)))
        tensor([0.0000, 0.0000, 1.5000])
    """

def interpolate(
    times: TensorLike,
    keys: TensorLike,
    t: TensorLike,
    *,
    method: Literal["slerp", "squad", "cubic"] = "slerp",
) -> Tensor:
    """The curve through `keys` at the `(N,)` increasing `times`, evaluated at `t`.

    `"slerp"` turns at a constant rate between keys. `"squad"` has a continuous angular
    velocity, and `"cubic"` (SciPy's `RotationSpline`) a continuous acceleration too;
    both start and end at the end segments' mean rates. Outside the range the end keys
    are held. It is differentiable in keys, times and `t`, and costs O(N + t.size log N).

    Pass Unix times as NumPy float64 or integers, outside `jit`: the first is subtracted
    before they are rounded. Times that do not increase raise a `ValueError`, or give
    NaN if they are traced. So does a cubic for keys so wild that none is found. In
    PyTorch the search for a cubic reads a flag back to the host at each step.

    Examples:
        >>> keys = qt.from_rotvec([[0, 0, 0], [0, 0, 1], [0, 0, 2]])
        >>> print(qt.to_rotvec(qt.spline.interpolate([0, 1, 5], keys, 2)))
        tensor([0.0000, 0.0000, 1.2500])
    """
