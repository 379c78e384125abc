# Written by `make stubs`. Change the JAX twin, and not this file.
"""Means, spread and samples of rotations.

Samples run along axis 0 of `q`, `(N, ..., 4)`. Weights are `(N,)`, or have the shape of
`q` without its last axis. Weights that are negative or all zero give NaN. A sample with
weight zero is absent, whatever it holds.
"""

from torch import Tensor

from quatjax._api.arguments import Shape
from quatjax._geometry.registry import GroupName
from quatjax.stats import PrincipalGeodesics
from quatjax.torch._types import Key, TensorLike

__all__ = [
    "PrincipalGeodesics",
    "chordal_mean",
    "covariance",
    "mean",
    "principal_geodesics",
    "sample_normal",
]

def chordal_mean(
    q: TensorLike, weights: TensorLike | None = None, *, axis: int = 0
) -> Tensor:
    """The rotation `(..., 4)`, `w ≥ 0`, with the least weighted sum of `losses.chordal`.

    It is the top eigenvector of `Σ w q qᵀ`, and SciPy's `mean`. In a tie it is the
    smallest of the best turns, with a finite gradient. `axis` counts the axes of `q`.

    Examples:
        >>> print(qt.stats.chordal_mean([[1, 0, 0, 1], [-1, 0, 0, 1], [1, 0, 0, 0]]))
        tensor([1., 0., 0., 0.])
    """

def covariance(q: TensorLike, weights: TensorLike | None = None) -> Tensor:
    """The `(..., 3, 3)` spread of `difference(mean, q)`, in full radians squared.

    It is in the mean's body frame, and is divided by the sum of the weights. In PyTorch
    it reads flags back to the host, as `mean` does.

    Examples:
        >>> q = qt.from_rotvec([[0, 0, 0.5], [0, 0, -0.5]])
        >>> print(qt.stats.covariance(q).diagonal())
        tensor([0.0000, 0.0000, 0.2500])
    """

def mean(
    q: TensorLike,
    weights: TensorLike | None = None,
    *,
    axis: int = 0,
    group: GroupName = "so3",
) -> Tensor:
    """The rotation `(..., 4)`, `w ≥ 0`, with the least weighted sum of squared angles.

    This is the Karcher mean, found by descent from `chordal_mean`. It is unique for
    samples within 90° of some rotation; for wider ones it is a local minimum. Its
    derivative comes from the optimality condition. `axis` counts the axes of `q`. In
    PyTorch each step of the descent reads a flag back to the host.

    On another `group` it is the element from which the `difference`s to the samples average
    to zero. It has that rotation, and follows a change of the world's frame or the body's.

    Examples:
        >>> q = qt.from_euler([[170], [190]], "z", degrees=True)
        >>> print(torch.rad2deg(qt.angle(qt.stats.mean(q))))
        tensor(180.)
    """

def principal_geodesics(
    q: TensorLike, weights: TensorLike | None = None
) -> PrincipalGeodesics[Tensor]:
    """Principal geodesic analysis: `mean`, and the eigensystem of `covariance`.

    Geodesic k is `retract(mean, s * directions[..., k, :])`, and the variances, in full
    radians squared, come largest first. Directions with equal variances are open: their
    derivative leaves out the turn among them. In PyTorch it reads flags back to the host,
    as `mean` does.

    Examples:
        >>> result = qt.stats.principal_geodesics(qt.from_rotvec([[0, 0, 1], [0, 0, -1]]))
        >>> print(result.directions[0], result.variances)
        tensor([0., 0., 1.]) tensor([1.0000, 0.0000, 0.0000])
    """

def sample_normal(
    key: Key, mean: TensorLike, covariance: TensorLike, shape: Shape = ()
) -> Tensor:
    """`retract(mean, step)` for normal steps, `shape + batch + (4,)`.

    `mean` is `(..., 4)` and `covariance` is `(..., 3, 3)`, in full radians squared and
    the mean's body frame. It is differentiable in both. A singular covariance is fine;
    an indefinite one gives NaN.

    Examples:
        >>> key = torch.Generator()
        >>> qt.stats.sample_normal(key, qt.identity(), 0.01 * torch.eye(3), (5,)).shape
        torch.Size([5, 4])
    """
