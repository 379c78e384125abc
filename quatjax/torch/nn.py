"""PyTorch modules: the output layers of `quatjax.nn`, and learnt rotations and poses."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from quatjax._api.pickle_paths import publish
from quatjax._heads import fisher, representations
from quatjax._heads.representations import RepresentationName, initial_parameters
from quatjax.torch._calls import in_graphs
from quatjax.torch._linear import linear
from quatjax.torch._parameters import (
    PlanarPoseParameter,
    PoseParameter,
    RotationParameter,
    SimilarityParameter,
)
from quatjax.torch._types import Device, TensorLike

__all__ = [
    "FisherHead",
    "PlanarPoseParameter",
    "PoseHead",
    "PoseParameter",
    "RotationHead",
    "RotationParameter",
    "SimilarityParameter",
]

_ToTensor = Callable[..., Tensor]
_decode: _ToTensor = in_graphs(representations.decode)
_rotation_loss: _ToTensor = in_graphs(representations.rotation_loss)
_pose_loss: _ToTensor = in_graphs(representations.pose_loss)
_fisher_mode: _ToTensor = in_graphs(fisher.head_mode)
_fisher_matrix: _ToTensor = in_graphs(fisher.head_matrix)
_fisher_loss: _ToTensor = in_graphs(fisher.head_loss)
_layer: _ToTensor = in_graphs(linear)


class _Linear(torch.nn.Module):
    def __init__(
        self,
        in_features: int,
        bias: list[float],
        spread: float,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self._name = f"nn.{type(self).__name__}"
        self.in_features, self._identity, self._spread = in_features, bias, spread
        size = len(bias)
        self.weight = torch.nn.Parameter(
            torch.empty(size, in_features, device=device, dtype=dtype)
        )
        self.bias = torch.nn.Parameter(torch.empty(size, device=device, dtype=dtype))
        self.reset_parameters()

    if TYPE_CHECKING:  # PyTorch declares a module's result as Any

        def __call__(self, features: Tensor) -> Tensor: ...

    def reset_parameters(self) -> None:
        """Start again at about the identity."""
        with torch.no_grad():
            self.weight.normal_(std=self._spread)
            self.bias.copy_(torch.tensor(self._identity))

    def extra_repr(self) -> str:
        return str(self.in_features)

    def raw(self, features: Tensor) -> Tensor:
        """The output of the linear layer, before it is made a rotation.

        Neither autocast nor TF32 narrows it: bfloat16 holds a rotation to half a degree.
        """
        return _layer(self._name, features, self.weight, self.bias)


class _Head(_Linear):
    count: int | None = None  # also for pickles from 0.1 and 0.2, which hold none

    def __init__(
        self,
        in_features: int,
        representation: RepresentationName = "9d",
        *,
        count: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        name, shifts = f"nn.{type(self).__name__}", isinstance(self, PoseHead)
        start = initial_parameters(
            name, in_features, representation, shifts=shifts, count=count
        )
        super().__init__(in_features, *start, device, dtype)
        self.representation, self.count = representation, count

    def extra_repr(self) -> str:
        count = "" if self.count is None else f", count={self.count}"
        return f"{self.in_features}, {self.representation!r}{count}"

    def raw(self, features: Tensor) -> Tensor:
        """The output of the linear layer; with a `count`, a row of it for each rotation."""
        raw = super().raw(features)
        return raw if self.count is None else raw.unflatten(-1, (self.count, -1))

    def forward(self, features: Tensor) -> Tensor:
        """The prediction for `(..., in_features)`."""
        return _decode(self.raw(features), self.representation)


class RotationHead(_Head):
    """`quatjax.nn.RotationHead` as a `torch.nn.Module`, with the same loss.

    Examples:
        >>> head = qt.nn.RotationHead(16)
        >>> head(torch.ones(5, 16)).shape
        torch.Size([5, 4])
    """

    def loss(
        self, features: Tensor, target: TensorLike, *, group: str | TensorLike | None = None
    ) -> Tensor:
        """The training loss `(...)` against `(..., 4)` targets, for a symmetry `group`."""
        return _rotation_loss(self.raw(features), target, self.representation, group)


class PoseHead(_Head):
    """`quatjax.nn.PoseHead` as a `torch.nn.Module`, with the same loss.

    Examples:
        >>> qt.nn.PoseHead(16, "6d")(torch.ones(5, 16)).shape
        torch.Size([5, 7])
    """

    def loss(
        self,
        features: Tensor,
        target: TensorLike,
        *,
        group: str | TensorLike | None = None,
        translation_weight: TensorLike = 1.0,
    ) -> Tensor:
        """`RotationHead.loss`, plus the weighted distance between the translations."""
        return _pose_loss(
            self.raw(features), target, translation_weight, self.representation, group
        )


class FisherHead(_Linear):
    """`quatjax.nn.FisherHead` as a `torch.nn.Module`, with the same loss.

    Examples:
        >>> qt.nn.FisherHead(16).matrix(torch.ones(5, 16)).shape
        torch.Size([5, 3, 3])
    """

    def __init__(
        self,
        in_features: int,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        start = fisher.initial_fisher_parameters(in_features)
        super().__init__(in_features, *start, device, dtype)

    def forward(self, features: Tensor) -> Tensor:
        """The most likely quaternion for `(..., in_features)`."""
        return _fisher_mode(self.raw(features))

    def matrix(self, features: Tensor) -> Tensor:
        """The `(..., 3, 3)` parameter for the functions of `distributions.fisher`."""
        return _fisher_matrix(self.raw(features))

    def loss(
        self, features: Tensor, target: TensorLike, *, group: str | TensorLike | None = None
    ) -> Tensor:
        """The negative log-likelihood `(...)`; with a `group`, of the mixture over it."""
        return _fisher_loss(self.raw(features), target, group)


publish(__name__)
