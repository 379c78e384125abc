"""Equinox output layers for rotations and poses, each with the loss to train it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from quatjax._api.arguments import Argument, ArrayLike, as_array, checked_batch
from quatjax._api.masked_product import masked_product
from quatjax._backends import xp
from quatjax._heads.fisher import (
    head_loss,
    head_matrix,
    head_mode,
    initial_fisher_parameters,
)
from quatjax._heads.representations import (
    RepresentationName,
    decode,
    initial_parameters,
    pose_loss,
    rotation_loss,
)

__all__ = ["FisherHead", "PoseHead", "RotationHead"]


@jax.jit
def _layer(features: Array, weight: Array, bias: Array) -> Array:
    def linear(x: Array) -> Array:
        product = jnp.matmul(x, weight.T, precision="highest")
        return product + jnp.broadcast_to(bias, product.shape)

    return masked_product(linear, features)


class _Linear(eqx.Module):
    weight: Array
    bias: Array

    def __init__(
        self,
        in_features: int,
        bias: list[float],
        spread: float,
        key: Array,
        dtype: DTypeLike | None,
    ) -> None:
        self.bias = jnp.asarray(bias, xp.float_dtype(f"nn.{type(self).__name__}", dtype))
        noise = jax.random.normal(key, (len(bias), in_features), self.bias.dtype)
        self.weight = noise * spread

    def raw(self, features: ArrayLike) -> Array:
        """The output of the linear layer, before it is made a rotation.

        It has the float type of `features`, whatever the parameters' own.
        """
        name = f"nn.{type(self).__name__}"
        x = as_array(name, "features", features)
        checked_batch(name, "features", x, Argument((self.weight.shape[-1],)), {})
        dtype = xp.common_dtype([features])
        x, weight, bias = (
            jnp.asarray(a, xp.working_dtype(dtype)) for a in (x, self.weight, self.bias)
        )
        raw: Array = _layer(x, weight, bias)
        return raw.astype(dtype)


class _Head(_Linear):
    representation: str = eqx.field(static=True)
    count: int | None = eqx.field(static=True)

    def __init__(
        self,
        in_features: int,
        representation: RepresentationName = "9d",
        *,
        count: int | None = None,
        key: Array,
        dtype: DTypeLike | None = None,
    ) -> None:
        name, shifts = f"nn.{type(self).__name__}", isinstance(self, PoseHead)
        start = initial_parameters(
            name, in_features, representation, shifts=shifts, count=count
        )
        super().__init__(in_features, *start, key, dtype)
        self.representation, self.count = representation, count

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"count": None} | state)  # 0.1 and 0.2 stored no count

    def raw(self, features: ArrayLike) -> Array:
        """The output of the linear layer; with a `count`, a row of it for each rotation."""
        raw = super().raw(features)
        if self.count is None:
            return raw
        return raw.reshape(*raw.shape[:-1], self.count, raw.shape[-1] // self.count)

    def __call__(self, features: ArrayLike, *, key: Array | None = None) -> Array:
        """The prediction for `(..., in_features)`. `key` is for `eqx.nn.Sequential`."""
        return decode(self.raw(features), self.representation)


class RotationHead(_Head):
    """A linear layer from `(..., in_features)` to unit quaternions `(..., 4)`, `w ≥ 0`.

    `representation` is `"9d"`, `"6d"`, `"10d"`, `"quaternion"` or `"rotvec"`. A fresh head
    predicts about the identity. Train it with `loss`, not with a loss on its prediction.
    With a `count` J, as of joints, it gives `(..., J, 4)` and its loss `(..., J)`.

    Examples:
        >>> head = qj.nn.RotationHead(16, key=jax.random.key(0))
        >>> features = jnp.ones((5, 16))
        >>> head(features).shape, head.loss(features, qj.identity()).shape
        ((5, 4), (5,))
    """

    def loss(
        self,
        features: ArrayLike,
        target: ArrayLike,
        *,
        group: str | ArrayLike | None = None,
    ) -> Array:
        """The training loss `(...)` against `(..., 4)` targets. It is not an angle.

        With a symmetry `group`, as in `losses.symmetric`, the target is its copy nearest
        to the prediction.
        """
        return rotation_loss(self.raw(features), target, self.representation, group)


class PoseHead(_Head):
    """A `RotationHead` with a translation: `(..., in_features)` to poses `(..., 7)`.

    Examples:
        >>> head = qj.nn.PoseHead(16, "6d", key=jax.random.key(0))
        >>> print(head(jnp.zeros(16)))
        [1. 0. 0. 0. 0. 0. 0.]
    """

    def loss(
        self,
        features: ArrayLike,
        target: ArrayLike,
        *,
        group: str | ArrayLike | None = None,
        translation_weight: ArrayLike = 1.0,
    ) -> Array:
        """`RotationHead.loss`, plus the weighted distance between the translations."""
        raw = self.raw(features)
        return pose_loss(raw, target, translation_weight, self.representation, group)


class FisherHead(_Linear):
    """A linear layer from `(..., in_features)` to a matrix Fisher distribution.

    Calling it gives the most likely quaternion `(..., 4)`, and `matrix` the distribution.
    A fresh head is nearly uniform. Train it with `loss`.

    Examples:
        >>> head = qj.nn.FisherHead(16, key=jax.random.key(0))
        >>> print(qj.distributions.fisher.entropy(head.matrix(jnp.zeros(16))))
        -0.0053
    """

    def __init__(
        self, in_features: int, *, key: Array, dtype: DTypeLike | None = None
    ) -> None:
        super().__init__(in_features, *initial_fisher_parameters(in_features), key, dtype)

    def __call__(self, features: ArrayLike, *, key: Array | None = None) -> Array:
        """The mode, with `w ≥ 0`. `key` is for `eqx.nn.Sequential`."""
        return head_mode(self.raw(features))

    def matrix(self, features: ArrayLike) -> Array:
        """The `(..., 3, 3)` parameter for the functions of `distributions.fisher`."""
        return head_matrix(self.raw(features))

    def loss(
        self,
        features: ArrayLike,
        target: ArrayLike,
        *,
        group: str | ArrayLike | None = None,
    ) -> Array:
        """The negative log-likelihood `(...)` of `(..., 4)` targets; 0 if it is uniform.

        With a finite symmetry `group`, as in `losses.symmetric`, it is that of the even
        mixture over the group's copies.
        """
        return head_loss(self.raw(features), target, group)
