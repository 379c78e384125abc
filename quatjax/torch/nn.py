"""PyTorch output layers for rotations and poses, as in `quatjax.nn`."""

from typing import Any

import torch
from torch import Tensor

from quatjax._ground.inputs import Argument, checked_batch
from quatjax._methods import representations
from quatjax._methods.representations import RepresentationName, initial_parameters
from quatjax._methods.symmetry import group_elements
from quatjax.torch._mirror import mirrored

__all__ = ["PoseHead", "RotationHead"]

_decode = mirrored(representations.decode)
_rotation_loss = mirrored(representations.rotation_loss)
_pose_loss = mirrored(representations.pose_loss)


class _Head(torch.nn.Module):
    def __init__(
        self,
        in_features: int,
        representation: RepresentationName = "9d",
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._name = f"nn.{type(self).__name__}"
        self._identity, self._spread = initial_parameters(
            self._name, in_features, representation, shifts=isinstance(self, PoseHead)
        )
        self.in_features, self.representation = in_features, representation
        size = len(self._identity)
        self.weight = torch.nn.Parameter(
            torch.empty(size, in_features, device=device, dtype=dtype)
        )
        self.bias = torch.nn.Parameter(torch.empty(size, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Start again at about the identity."""
        with torch.no_grad():
            self.weight.normal_(std=self._spread)
            self.bias.copy_(torch.tensor(self._identity))

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.representation!r}"

    def raw(self, features: Tensor) -> Tensor:
        """The output of the linear layer, before it is made a rotation.

        Autocast does not narrow it: bfloat16 holds a rotation to about half a degree.
        """
        checked_batch(self._name, "features", features, Argument((self.in_features,)), {})
        dtype = torch.promote_types(features.dtype, self.weight.dtype)
        with torch.autocast(features.device.type, enabled=False):
            return torch.nn.functional.linear(
                features.to(dtype), self.weight.to(dtype), self.bias.to(dtype)
            )

    def forward(self, features: Tensor) -> Tensor:
        """The prediction for `(..., in_features)`."""
        prediction: Tensor = _decode(self.raw(features), self.representation)
        return prediction


class RotationHead(_Head):
    """`quatjax.nn.RotationHead` as a `torch.nn.Module`, with the same loss.

    Examples:
        >>> head = qt.nn.RotationHead(16)
        >>> head(torch.ones(5, 16)).shape
        torch.Size([5, 4])
    """

    def loss(self, features: Tensor, target: Any, *, group: Any = None) -> Tensor:
        """The training loss `(...)` against `(..., 4)` targets, for a symmetry `group`."""
        elements = group_elements(f"{self._name}.loss", group)
        loss: Tensor = _rotation_loss(
            self.raw(features), target, self.representation, elements
        )
        return loss


class PoseHead(_Head):
    """`quatjax.nn.PoseHead` as a `torch.nn.Module`, with the same loss.

    Examples:
        >>> qt.nn.PoseHead(16, "6d")(torch.ones(5, 16)).shape
        torch.Size([5, 7])
    """

    def loss(
        self,
        features: Tensor,
        target: Any,
        *,
        group: Any = None,
        translation_weight: Any = 1.0,
    ) -> Tensor:
        """`RotationHead.loss`, plus the weighted distance between the translations."""
        elements = group_elements(f"{self._name}.loss", group)
        loss: Tensor = _pose_loss(
            self.raw(features), target, translation_weight, self.representation, elements
        )
        return loss
