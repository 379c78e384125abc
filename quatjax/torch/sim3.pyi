# Written by `make stubs`. Change the JAX twin, and not this file.
"""Similarities: rigid motions with a change of scale.

A similarity is `(..., 8)`: `w x y z tx ty tz s`, and takes `p` to `s R p + t`. A scale of 0
or less gives NaN. A twist is `(..., 7)`: the translation part, the rotation vector in full
radians, and σ = ln s.
"""

import torch
from torch import Tensor

from quatjax._api.arguments import Frame, Shape
from quatjax.torch._types import Device, TensorLike

__all__ = [
    "adjoint",
    "apply",
    "compose",
    "difference",
    "exp",
    "from_matrix",
    "from_parts",
    "identity",
    "interpolate",
    "inverse",
    "jacobian",
    "log",
    "retract",
    "to_matrix",
    "to_parts",
]

def adjoint(similarity: TensorLike) -> Tensor:
    """`[[s R, t̂ R, −t], [0, R, 0], [0, 0, 1]]`, `(..., 7, 7)`: body twists to spatial ones.

    Examples:
        >>> print(qt.sim3.adjoint([1, 0, 0, 0, 1, 2, 3, 2])[0])
        tensor([2., 0., 0., 0., -3., 2., -1.])
    """

def apply(similarity: TensorLike, points: TensorLike) -> Tensor:
    """`s R p + t` for `(..., 3)` points and a `(..., 8)` similarity.

    Examples:
        >>> print(qt.sim3.apply([1, 0, 0, 1, 0, 0, 5, 2], [1, 0, 0]))
        tensor([0.0000, 2.0000, 5.0000])
    """

def compose(a: TensorLike, b: TensorLike) -> Tensor:
    """The product of two similarities, `(..., 8)`. `b` acts first.

    Examples:
        >>> print(qt.sim3.compose([1, 0, 0, 0, 1, 0, 0, 2], [1, 0, 0, 0, 3, 0, 0, 4]))
        tensor([1., 0., 0., 0., 7., 0., 0., 8.])
    """

def difference(a: TensorLike, b: TensorLike) -> Tensor:
    """`log(a⁻¹ b)`, `(..., 7)` in full radians: the step that `retract`s `a` to `b`.

    Examples:
        >>> print(qt.sim3.difference([1, 0, 0, 0, 1, 0, 0, 2], [1, 0, 0, 0, 5, 0, 0, 2]))
        tensor([2., 0., 0., 0., 0., 0., 0.])
    """

def exp(twist: TensorLike) -> Tensor:
    """The similarity `(..., 8)` reached along a twist `(..., 7)`. It is smooth everywhere.

    A twist is its translation part, its rotation vector in full radians, and σ = ln s.

    Examples:
        >>> print(qt.sim3.exp([1, 0, 0, 0, 0, 0, 1]))
        tensor([1.0000, 0.0000, 0.0000, 0.0000, 1.7183, 0.0000, 0.0000, 2.7183])
    """

def from_matrix(m: TensorLike) -> Tensor:
    """The similarity `(..., 8)` of a `(..., 4, 4)` or `(..., 3, 4)` matrix, with `w ≥ 0`.

    It may be rounded. It gives NaN unless it is `[[s R, t], [0, 1]]` to about 1%: for a
    mirror, a shear, unequal scales, or a scale that is held in the corner.

    Examples:
        >>> print(qt.sim3.from_matrix([[2, 0, 0, 5], [0, 2, 0, 6], [0, 0, 2, 7]]))
        tensor([1., 0., 0., 0., 5., 6., 7., 2.])
    """

def from_parts(q: TensorLike, translation: TensorLike, scale: TensorLike) -> Tensor:
    """A similarity `(..., 8)` from `(..., 4)`, `(..., 3)` and `(...)`.

    The length of `q` is kept. A scale of 0 or less gives NaN.

    Examples:
        >>> print(qt.sim3.from_parts([1, 0, 0, 0], [1, 2, 3], 2))
        tensor([1., 0., 0., 0., 1., 2., 3., 2.])
    """

def identity(
    shape: Shape = (), dtype: torch.dtype | None = None, *, device: Device = None
) -> Tensor:
    """The similarity that moves nothing, repeated to `shape + (8,)`.

    Examples:
        >>> print(qt.sim3.identity())
        tensor([1., 0., 0., 0., 0., 0., 0., 1.])
    """

def interpolate(a: TensorLike, b: TensorLike, t: TensorLike) -> Tensor:
    """The spiral motion from `a` (t = 0) to `b` (t = 1), `(..., 8)`, and on beyond.

    It turns the short way, the scale changes geometrically, and `t` broadcasts against
    the batch.

    Examples:
        >>> print(qt.sim3.interpolate(qt.sim3.identity(), [1, 0, 0, 0, 3, 0, 0, 4], 0.5))
        tensor([1.0000, 0.0000, 0.0000, 0.0000, 1.0000, 0.0000, 0.0000, 2.0000])
    """

def inverse(similarity: TensorLike) -> Tensor:
    """The similarity that undoes this one, `(..., 8)`.

    Examples:
        >>> print(qt.sim3.inverse([1, 0, 0, 0, 2, 4, 6, 2]))
        tensor([1.0000, 0.0000, 0.0000, 0.0000, -1.0000, -2.0000, -3.0000, 0.5000])
    """

def jacobian(twist: TensorLike, *, frame: Frame = "body", inverse: bool = False) -> Tensor:
    """Sim(3)'s right (`"body"`) or left (`"spatial"`) Jacobian, `(..., 7, 7)`.

    `twist` is `(..., 7)` in full radians, and in the body frame
    `exp(twist + d) ≈ retract(exp(twist), J d)`. The inverse has poles where the turn is
    a positive multiple of 2π; those are not valid input.

    Examples:
        >>> print(qt.sim3.jacobian([1, 0, 0, 0, 0, 0, 0])[0])
        tensor([1.0000, 0.0000, 0.0000, 0.0000, 0.0000, 0.0000, 0.5000])
    """

def log(similarity: TensorLike) -> Tensor:
    """The twist `(..., 7)` of a similarity `(..., 8)`, turning by at most π full radians.

    A half turn takes the branch of `canonical(q)`.

    Examples:
        >>> print(qt.sim3.log([1, 0, 0, 1, 0, 0, 3, 2]))
        tensor([0.0000, 0.0000, 2.0794, 0.0000, 0.0000, 1.5708, 0.6931])
    """

def retract(similarity: TensorLike, step: TensorLike) -> Tensor:
    """`similarity · exp(step)`, `(..., 8)`: a body-frame twist `(..., 7)` in full radians.

    Examples:
        >>> print(qt.sim3.retract([0, 0, 0, 1, 0, 0, 0, 2], [1, 0, 0, 0, 0, 0, 0]))
        tensor([0., 0., 0., 1., -2., 0., 0., 2.])
    """

def to_matrix(similarity: TensorLike) -> Tensor:
    """The homogeneous matrix `[[s R, t], [0, 1]]`, `(..., 8)` to `(..., 4, 4)`.

    Examples:
        >>> print(qt.sim3.to_matrix([1, 0, 0, 0, 5, 6, 7, 2])[0])
        tensor([2., 0., 0., 5.])
    """

def to_parts(similarity: TensorLike) -> tuple[Tensor, Tensor, Tensor]:
    """The quaternion `(..., 4)`, translation `(..., 3)` and scale `(...)`, as they are.

    A scale of 0 or less gives NaN.

    Examples:
        >>> print(*qt.sim3.to_parts([1, 0, 0, 0, 1, 2, 3, 2]))
        tensor([1., 0., 0., 0.]) tensor([1., 2., 3.]) tensor(2.)
    """
