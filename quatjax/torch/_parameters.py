"""Modules for a learnt element of a group."""

from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from quatjax._api.arguments import Argument, ArrayLike, as_array, checked_batch
from quatjax._api.array_function import array_function
from quatjax._api.coordinates import require_unrounded
from quatjax._api.layout import join, split
from quatjax._backends import Array, call_on, xp
from quatjax._backends.torch import eager as on_torch
from quatjax._geometry.group import Group
from quatjax._geometry.se2 import SE2
from quatjax._geometry.se3 import SE3
from quatjax._geometry.sim3 import SIM3
from quatjax._geometry.so3 import SO3
from quatjax._numerics.lengths import direction
from quatjax.torch._calls import in_graphs
from quatjax.torch._types import TensorLike


@in_graphs
@array_function("nn parameter", x=Argument(("F",)))
def _converted(x: ArrayLike, turn: int, shift: int, to_raw: bool) -> Array:
    """`x` with a unit rotation, and with its scales taken to logarithms or back."""
    rotation, rest = split(x).cut(turn)
    scales = map(xp.log if to_raw else xp.exp, rest.parts[shift:])
    return join((*direction(rotation), *rest.parts[:shift], *scales))


class _Parameter(torch.nn.Module):
    """It holds a rotation of free length, which has neither a seam nor a pole.

    Weight decay only shortens that, which is no turn. A scale is held as its logarithm,
    so no step can take it to zero.
    """

    _group: ClassVar[Group]

    def __init__(self, name: str, value: Any) -> None:
        super().__init__()
        label, group = f"nn.{type(self).__name__}", self._group
        start = call_on(on_torch, as_array, label, name, value)
        checked_batch(label, name, start, group.element, {})
        turn, shift = group.rotation_size, group.translation_size
        with torch.no_grad():
            self.raw = torch.nn.Parameter(_converted(value, turn, shift, True))
        require_unrounded(label, self.raw.dtype, {name: (start, group.element.place)})
        if not (self.raw.is_meta or self.raw.isfinite().all()):
            needs = "no zero quaternion" if turn == 4 else "no zero (cos, sin)"
            needs += " and a positive scale" * (start.shape[-1] > turn + shift)
            raise ValueError(f"{label}: `{name}` must be finite, with {needs}")

    if TYPE_CHECKING:  # PyTorch declares a module's result as Any

        def __call__(self) -> Tensor: ...

    def extra_repr(self) -> str:
        return f"batch shape {tuple(self.raw.shape[:-1])}"

    def forward(self) -> Tensor:
        """The current value, with its rotation at unit length."""
        value: Tensor = _converted(
            self.raw, self._group.rotation_size, self._group.translation_size, False
        )
        return value


class RotationParameter(_Parameter):
    """Learnt `(..., 4)` rotations for any `torch.optim` optimizer. Call it for their value.

    It starts at the value given, in that type, and can turn without limit. Weight decay
    does not turn it.

    Examples:
        >>> qt.nn.RotationParameter([2, 0, 0, 0])().tolist()
        [1.0, 0.0, 0.0, 0.0]
    """

    _group = SO3

    def __init__(self, wxyz: TensorLike) -> None:
        super().__init__("wxyz", wxyz)


class PoseParameter(_Parameter):
    """`RotationParameter` for `(..., 7)` poses. Weight decay shrinks the translation.

    Examples:
        >>> qt.nn.PoseParameter(qt.se3.identity(5))().shape
        torch.Size([5, 7])
    """

    _group = SE3

    def __init__(self, wxyz_xyz: TensorLike) -> None:
        super().__init__("wxyz_xyz", wxyz_xyz)


class PlanarPoseParameter(_Parameter):
    """`PoseParameter` for the `(..., 4)` poses of `se2`.

    Examples:
        >>> qt.nn.PlanarPoseParameter([0, 2, 3, 4])().tolist()
        [0.0, 1.0, 3.0, 4.0]
    """

    _group = SE2

    def __init__(self, cos_sin_xy: TensorLike) -> None:
        super().__init__("cos_sin_xy", cos_sin_xy)


class SimilarityParameter(_Parameter):
    """`PoseParameter` for `(..., 8)` similarities.

    The scale stays positive, and weight decay pulls it towards 1.

    Examples:
        >>> qt.nn.SimilarityParameter([1, 0, 0, 0, 0, 0, 0, 2])()[7].item()
        2.0
    """

    _group = SIM3

    def __init__(self, wxyz_xyz_s: TensorLike) -> None:
        super().__init__("wxyz_xyz_s", wxyz_xyz_s)
