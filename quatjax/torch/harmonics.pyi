# Written by `make stubs`. Change the JAX twin, and not this file.
"""Real spherical harmonics, and how rotations act on their coefficients.

They are orthonormal on the sphere, and run along the last axis by degree l from 0, and
within a degree by m from −l to l. With `convention="standard"` degree 1 is a positive
multiple of `(y, z, x)`. `"splat"` multiplies each by (−1)ᵐ, as Gaussian splatting does.
"""

from torch import Tensor

from quatjax.harmonics._coupling import Convention
from quatjax.torch._types import TensorLike

__all__ = ["evaluate", "rotate", "wigner"]

def evaluate(
    directions: TensorLike, degree: int, *, convention: Convention = "standard"
) -> Tensor:
    """All harmonics up to a degree, `(..., 3)` to `(..., (degree + 1)²)`.

    The length of a direction does not matter, but zero gives NaN. They are smooth at the
    poles.

    Examples:
        >>> print(qt.harmonics.evaluate([0, 0, 2], 1))
        tensor([0.2821, 0.0000, 0.4886, 0.0000])
    """

def rotate(
    q: TensorLike, coefficients: TensorLike, *, convention: Convention = "standard"
) -> Tensor:
    """The coefficients `(..., (degree + 1)²)` of a function after a turn by `(..., 4)`.

    The new function has at `quatjax.rotate(q, d)` what the old one had at `d`. Colours are
    a batch axis: for `(N, 3, 16)` coefficients, `q` is `(4,)` or `(N, 1, 4)`.

    Examples:
        >>> print(qt.harmonics.rotate([1, 0, 0, 1], [5, 0, 0, 1]))
        tensor([5., 1., 0., 0.])
    """

def wigner(q: TensorLike, degree: int, *, convention: Convention = "standard") -> Tensor:
    """The matrix that `rotate` applies to one degree l, `(..., 2l + 1, 2l + 1)`.

    It is orthogonal, and a polynomial in the rotation matrix, so smooth everywhere.

    Examples:
        >>> print(qt.harmonics.wigner([1, 0, 0, 1], 1)[0])
        tensor([0., 0., 1.])
    """
