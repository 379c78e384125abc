# Written by `make stubs`. Change the JAX twin, and not this file.
"""Losses between rotations, one per element. Signs and lengths do not matter."""

from torch import Tensor

from quatjax.torch._types import TensorLike

__all__ = ["chordal", "geodesic", "squared_geodesic", "symmetric"]

def chordal(a: TensorLike, b: TensorLike) -> Tensor:
    """The squared Frobenius distance of the matrices, `(..., 4)` to `(...)`.

    It is `8 sin²(angle / 2)`: smooth everywhere, and so flat at a half turn.

    Examples:
        >>> print(qt.losses.chordal([1, 0, 0, 0], [1, 1, 0, 0]))
        tensor(4.0000)
    """

def geodesic(a: TensorLike, b: TensorLike) -> Tensor:
    """The angle between two rotations in full radians, `(..., 4)` to `(...)`.

    Its gradient is 0 where they are equal, and does not vanish at a half turn.

    Examples:
        >>> print(qt.losses.geodesic([1, 0, 0, 0], [1, 1, 0, 0]))
        tensor(1.5708)
    """

def squared_geodesic(a: TensorLike, b: TensorLike) -> Tensor:
    """The square of `geodesic`, `(..., 4)` to `(...)`. It is smooth where `a = ±b`.

    Examples:
        >>> print(qt.losses.squared_geodesic([1, 0, 0, 0], [1, 1, 0, 0]))
        tensor(2.4674)
    """

def symmetric(a: TensorLike, b: TensorLike, group: str | TensorLike) -> Tensor:
    """The least `geodesic(a, b · g)` over the `g` in a group, `(..., 4)` to `(...)`.

    `group` is a name for `symmetry_group`, or a `(K, 4)` array. It acts in the object's
    own frame. The result is in full radians.

    Examples:
        >>> q = qt.from_euler([100], "z", degrees=True)
        >>> print(torch.rad2deg(qt.losses.symmetric(q, qt.identity(), "C4")))
        tensor(10.0000)
    """
