"""Modules for a learnt rotation or pose."""

from typing import Any

import torch
from torch import Tensor

from quatjax._backends import Array, call_on, on_torch
from quatjax._ground.inputs import (
    POSE,
    QUATERNION,
    Argument,
    ArrayLike,
    array_function,
    as_array,
    checked_batch,
)
from quatjax._ground.layout import join, split
from quatjax._ground.lengths import direction
from quatjax.torch._mirror import in_graphs


@array_function("nn parameter", raw=Argument(((4, 7),)))
def _at_unit_length(raw: ArrayLike) -> Array:
    q, rest = split(raw).cut(4)
    return join((*direction(q), *rest))


_current = in_graphs(_at_unit_length)


class _Parameter(torch.nn.Module):
    """It holds a quaternion of free length, which has neither a seam nor a pole.

    Weight decay only shortens the quaternion, and that is no turn.
    """

    def __init__(self, name: str, value: Any, shape: Argument) -> None:
        super().__init__()
        label = f"nn.{type(self).__name__}"
        start = call_on(on_torch, as_array, label, name, value)
        checked_batch(label, name, start, shape, {})
        with torch.no_grad():
            self.raw = torch.nn.Parameter(_current(value))
        if not (self.raw.is_meta or self.raw.isfinite().all()):
            raise ValueError(f"{label}: `{name}` must be finite, with no zero quaternion")

    def extra_repr(self) -> str:
        return f"batch shape {tuple(self.raw.shape[:-1])}"

    def forward(self) -> Tensor:
        """The current value, with a unit quaternion."""
        value: Tensor = _current(self.raw)
        return value


class RotationParameter(_Parameter):
    """Learnt `(..., 4)` rotations for any `torch.optim` optimizer. Call it for their value.

    It starts at the value given, in that type, and can turn without limit. Weight decay
    does not turn it.

    Examples:
        >>> qt.nn.RotationParameter([2, 0, 0, 0])().tolist()
        [1.0, 0.0, 0.0, 0.0]
    """

    def __init__(self, wxyz: Any) -> None:
        super().__init__("wxyz", wxyz, QUATERNION)


class PoseParameter(_Parameter):
    """`RotationParameter` for `(..., 7)` poses. Weight decay shrinks the translation.

    Examples:
        >>> qt.nn.PoseParameter(qt.se3.identity(5))().shape
        torch.Size([5, 7])
    """

    def __init__(self, wxyz_xyz: Any) -> None:
        super().__init__("wxyz_xyz", wxyz_xyz, POSE)
