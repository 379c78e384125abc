# Written by `make stubs`. Change the JAX twin, and not this file.
"""Losses between rotations or poses, one per element. Signs and lengths do not matter."""

from torch import Tensor

from quatjax.torch._types import TensorLike

__all__ = ["chordal", "geodesic", "point_distance", "squared_geodesic", "symmetric"]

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

def point_distance(
    a: TensorLike, b: TensorLike, points: TensorLike, *, nearest: bool = False
) -> Tensor:
    """The mean distance between a model's points under two poses, `(..., 7)` to `(...)`.

    This is the ADD score. `points` is `(N, 3)`, or `(..., N, 3)` for several models. With
    `nearest` it is ADD-S, for symmetric objects: from each point under `b` to the nearest
    under `a`. That takes time for all pairs, and memory for N. Where a distance is 0, so
    is its derivative.

    Examples:
        >>> rod, flipped = [[1, 0, 0], [-1, 0, 0]], [0, 0, 0, 1, 0, 0, 0]
        >>> print(qt.losses.point_distance(qt.se3.identity(), flipped, rod))
        tensor(2.)
        >>> print(qt.losses.point_distance(qt.se3.identity(), flipped, rod, nearest=True))
        tensor(0.)
    """

def squared_geodesic(a: TensorLike, b: TensorLike) -> Tensor:
    """The square of `geodesic`, `(..., 4)` to `(...)`. It is smooth where `a = ±b`.

    Examples:
        >>> print(qt.losses.squared_geodesic([1, 0, 0, 0], [1, 1, 0, 0]))
        tensor(2.4674)
    """

def symmetric(a: TensorLike, b: TensorLike, group: str | TensorLike) -> Tensor:
    """The least `geodesic(a, b · g)` over the `g` in a group, `(..., 4)` to `(...)`.

    `group` is a name for `symmetry_group`, or a `(K, 4)` array, or `"Cinf"` for every turn
    about z, as of a bottle, or `"Dinf"` for those and the half turns across z, as of a
    rod. It acts in the object's own frame. The identity always counts, listed or not. The
    result is in full radians.

    Examples:
        >>> q = qt.from_euler([100], "z", degrees=True)
        >>> print(torch.rad2deg(qt.losses.symmetric(q, qt.identity(), "C4")))
        tensor(10.0000)
    """
