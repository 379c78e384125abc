"""Means, spread and samples of rotations.

Samples run along axis 0 of `q`, `(N, ..., 4)`. Weights are `(N,)`, or have the shape of
`q` without its last axis. Weights that are negative or all zero give NaN. A sample with
weight zero is absent, whatever it holds.
"""

import functools
from typing import Generic, NamedTuple, TypeVar

from quatjax._api.arguments import (
    FREE_QUATERNION,
    FREE_SCALAR,
    MATRIX,
    QUATERNION,
    VECTOR,
    ArrayLike,
    Shape,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, join_matrix, split, split_matrix
from quatjax._api.per_element import per_element
from quatjax._api.sampling import shape_and_dtype
from quatjax._api.weights import of_samples, weighted_products
from quatjax._backends import RESULTS, Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.means import (
    eigenvector_mean,
    group_mean,
    karcher_mean,
    usable_samples,
)
from quatjax._geometry.registry import GroupName, on_any_group
from quatjax._geometry.so3.exponential import logarithm
from quatjax._geometry.so3.geodesics import relative, stepped
from quatjax._geometry.so3.matrices import flattened, unflattened
from quatjax._numerics.components import (
    Matrix,
    best,
    dot,
    epsilon,
    handicapped,
    select,
    times,
    total,
)
from quatjax._numerics.lengths import largest, unit

__all__ = [
    "PrincipalGeodesics",
    "chordal_mean",
    "covariance",
    "mean",
    "principal_geodesics",
    "sample_normal",
]

Values = TypeVar("Values")


class PrincipalGeodesics(NamedTuple, Generic[Values]):
    """The mean `(..., 4)`, directions as rows `(..., 3, 3)` and variances `(..., 3)`."""

    mean: Values
    directions: Values
    variances: Values


RESULTS.append(PrincipalGeodesics)


@per_element
def _covariance_terms(u: Vector, w: Array, centre: Vector) -> Vector:
    step = logarithm(relative(centre, u)) * 2
    return flattened(weighted_products(step, step, w))


def _mean_and_covariance(u: Vector, w: Array) -> tuple[Array, Array]:
    centre = karcher_mean(u, w)
    moment = join_matrix(
        unflattened(_covariance_terms(u, w, centre.with_axis(0)).summed(0))
    )
    return join(centre), 0.5 * (moment + moment.mT)


@on_any_group("stats.mean", "q", "free", weights=FREE_SCALAR)
def mean(
    q: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    axis: int = 0,
    group: GroupName = "so3",
) -> Array:
    """The rotation `(..., 4)`, `w ≥ 0`, with the least weighted sum of squared angles.

    This is the Karcher mean, found by descent from `chordal_mean`. It is unique for
    samples within 90° of some rotation; for wider ones it is a local minimum. Its
    derivative comes from the optimality condition. `axis` counts the axes of `q`. In
    PyTorch each step of the descent reads a flag back to the host.

    On another `group` it is the element from which the `difference`s to the samples average
    to zero. It has that rotation, and follows a change of the world's frame or the body's.

    Examples:
        >>> q = qj.from_euler([[170], [190]], "z", degrees=True)
        >>> print(np.degrees(qj.angle(qj.stats.mean(q))))
        180.0
    """
    kernel = functools.partial(group_mean, group=group)
    usable = functools.partial(usable_samples, group=group)
    return join(of_samples("stats.mean", kernel, q, weights, axis, usable))


@array_function("stats.chordal_mean", q=FREE_QUATERNION, weights=FREE_SCALAR)
def chordal_mean(q: ArrayLike, weights: ArrayLike | None = None, *, axis: int = 0) -> Array:
    """The rotation `(..., 4)`, `w ≥ 0`, with the least weighted sum of `losses.chordal`.

    It is the top eigenvector of `Σ w q qᵀ`, and SciPy's `mean`. In a tie it is the
    smallest of the best turns, with a finite gradient. `axis` counts the axes of `q`.

    Examples:
        >>> print(qj.stats.chordal_mean([[1, 0, 0, 1], [-1, 0, 0, 1], [1, 0, 0, 0]]))
        [1. 0. 0. 0.]
    """
    return join(of_samples("stats.chordal_mean", eigenvector_mean, q, weights, axis))


@array_function("stats.covariance", q=FREE_QUATERNION, weights=FREE_SCALAR)
def covariance(q: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The `(..., 3, 3)` spread of `difference(mean, q)`, in full radians squared.

    It is in the mean's body frame, and is divided by the sum of the weights. In PyTorch
    it reads flags back to the host, as `mean` does.

    Examples:
        >>> q = qj.from_rotvec([[0, 0, 0.5], [0, 0, -0.5]])
        >>> print(qj.stats.covariance(q).diagonal())
        [0.   0.   0.25]
    """
    return of_samples("stats.covariance", _mean_and_covariance, q, weights)[1]


@Need.ACCURACY
def _principal_axes(m: Array) -> tuple[Array, Array]:
    """Eigenvectors as rows, each with its largest entry positive, and falling values."""
    values, vectors = xp.eigh(m)
    rows = split(xp.flip(vectors.mT, -2))
    leading = best(handicapped(abs(rows)), rows.parts)
    return join(select(leading < 0, -rows, rows)), xp.maximum(xp.flip(values, -1), 0)


@_principal_axes.defjvp
def _principal_axes_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # The usual perturbation series, less the pairs whose variances are equal.
    directions, variances = _principal_axes(*primals)
    rows, values, dm = split_matrix(directions), split(variances), split_matrix(*tangents)

    def mixing(i: int, j: int) -> Vector:
        gap = values[i] - values[j]
        tied = abs(gap) <= 32 * epsilon(gap) * values[0]
        gain = xp.where(tied, 0, 1 / xp.where(tied, 1, gap))
        return rows[j] * (dot(rows[j], times(dm, rows[i])) * gain)

    turning = join_matrix(mixing(i, i - 1) + mixing(i, i - 2) for i in range(3))
    return (directions, variances), (turning, join(dot(r, times(dm, r)) for r in rows))


def _principal_geodesics(u: Vector, w: Array) -> PrincipalGeodesics[Array]:
    centre, spread = _mean_and_covariance(u, w)
    return PrincipalGeodesics(centre, *_principal_axes(spread))


@array_function("stats.principal_geodesics", q=FREE_QUATERNION, weights=FREE_SCALAR)
def principal_geodesics(
    q: ArrayLike, weights: ArrayLike | None = None
) -> PrincipalGeodesics[Array]:
    """Principal geodesic analysis: `mean`, and the eigensystem of `covariance`.

    Geodesic k is `retract(mean, s * directions[..., k, :])`, and the variances, in full
    radians squared, come largest first. Directions with equal variances are open: their
    derivative leaves out the turn among them. In PyTorch it reads flags back to the host,
    as `mean` does.

    Examples:
        >>> result = qj.stats.principal_geodesics(qj.from_rotvec([[0, 0, 1], [0, 0, -1]]))
        >>> print(result.directions[0], result.variances)
        [0. 0. 1.] [1. 0. 0.]
    """
    return of_samples("stats.principal_geodesics", _principal_geodesics, q, weights)


def _cholesky_times(m: Matrix, z: Vector) -> Vector:
    """L z for m = L Lᵀ, where `m` may be singular; NaN if it is indefinite."""
    eps = epsilon(z[0])
    rest, terms = m, []
    for k in range(3):
        flat = rest[k][k] <= 32 * eps * m[k][k]
        column = rest[k] * xp.where(flat, 0, xp.rsqrt(xp.where(flat, 1, rest[k][k])))
        rest = tuple(row - column * x for row, x in zip(rest, column, strict=True))
        terms.append(column * z[k])
    # What is left is rounding, at worst amplified to its square root by a small pivot.
    allowed = (32 * eps) ** 0.5 * largest(flattened(m))
    return total(terms) * xp.nan_unless(largest(flattened(rest)) <= allowed, allowed)


@array_function("stats.sample_normal", mean=QUATERNION, covariance=MATRIX, noise=VECTOR)
def _perturbed(mean: ArrayLike, covariance: ArrayLike, noise: ArrayLike) -> Array:
    m = xp.asarray(covariance)
    step = _cholesky_times(split_matrix(0.5 * (m + m.mT)), split(noise))
    return join(stepped(unit(split(mean)), step * 0.5))


def sample_normal(
    key: Array, mean: ArrayLike, covariance: ArrayLike, shape: Shape = ()
) -> Array:
    """`retract(mean, step)` for normal steps, `shape + batch + (4,)`.

    `mean` is `(..., 4)` and `covariance` is `(..., 3, 3)`, in full radians squared and
    the mean's body frame. It is differentiable in both. A singular covariance is fine;
    an indefinite one gives NaN.

    Examples:
        >>> key = jax.random.key(0)
        >>> qj.stats.sample_normal(key, qj.identity(), 0.01 * np.eye(3), (5,)).shape
        (5, 4)
    """
    parameters = {"mean": (mean, QUATERNION), "covariance": (covariance, MATRIX)}
    full, dtype = shape_and_dtype("stats.sample_normal", shape, **parameters)
    noise = xp.normal(key, (*full, 3), xp.working_dtype(dtype), [mean, covariance])
    return xp.astype(_perturbed(mean, covariance, noise), dtype)
