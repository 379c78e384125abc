"""The isotropic Gaussian on SO(3): where Brownian motion from `mean` ends.

It is the heat kernel, with the weights `exp(−l (l + 1) σ² / 2)`. For small σ,
`difference(mean, q)` is normal with covariance `σ² I`; for large σ it is uniform. The ε² of
many papers is σ² / 2.
"""

from quatjax._api.arguments import QUATERNION, SCALAR, Argument, ArrayLike, Shape
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._api.sampling import shape_and_dtype
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.exponential import logarithm
from quatjax._geometry.so3.geodesics import relative, squared_arc_length, stepped
from quatjax._numerics.components import dot
from quatjax._numerics.lengths import axis_of, unit
from quatjax.distributions._heat import log_density, times_slope
from quatjax.distributions._quantiles import scaled_angle

__all__ = ["log_prob", "sample", "score"]

_UNIFORM = 20.0  # from this σ on, the density is 1 to within exp(−400)


def _at(q: ArrayLike, mean: ArrayLike, sigma: ArrayLike) -> tuple[Vector, Array, Array]:
    """The unit turn from the mean, its squared angle, and σ."""
    turn, sigma = relative(split(mean), split(q)), xp.asarray(sigma)
    sigma = xp.where(sigma > _UNIFORM, _UNIFORM, sigma) * xp.nan_unless(sigma > 0, sigma)
    return unit(turn, canonical=True), 4 * squared_arc_length(turn), sigma


@array_function("distributions.igso3.log_prob", q=QUATERNION, mean=QUATERNION, sigma=SCALAR)
def log_prob(q: ArrayLike, mean: ArrayLike, sigma: ArrayLike) -> Array:
    """The log density `(...)` of `(..., 4)` rotations. `sigma` is `(...)`, in full radians.

    It is smooth at every angle, 0 and π included. A σ of 0 or less gives NaN.

    Examples:
        >>> print(qj.distributions.igso3.log_prob(qj.identity(), qj.identity(), 0.2))
        6.4454
    """
    return log_density(*_at(q, mean, sigma))


@array_function("distributions.igso3.score", q=QUATERNION, mean=QUATERNION, sigma=SCALAR)
def score(q: ArrayLike, mean: ArrayLike, sigma: ArrayLike) -> Array:
    """The gradient of `log_prob` per step of `retract(q, step)`, `(..., 3)`.

    It is 0 at the mean and at a half turn from it. A σ of 0 or less gives NaN.

    Examples:
        >>> q = qj.from_rotvec([0, 0, 0.5])
        >>> print(qj.distributions.igso3.score(q, qj.identity(), 0.35))
        [ 0.      0.     -4.0398]
    """
    step = logarithm(relative(split(mean), split(q)))
    return join(times_slope(step * 4, *_at(q, mean, sigma)))


@array_function(
    "distributions.igso3.sample", mean=QUATERNION, sigma=SCALAR, noise=Argument((5,))
)
def _perturbed(mean: ArrayLike, sigma: ArrayLike, noise: ArrayLike) -> Array:
    direction, pair = split(noise).cut(3)
    quantile = xp.exp(-0.5 * dot(pair, pair))  # which is uniform
    sigma = xp.asarray(sigma)
    sigma = xp.where(sigma > _UNIFORM, _UNIFORM, sigma) * xp.nan_unless(sigma >= 0, sigma)
    angle = sigma * scaled_angle(quantile, sigma + xp.zeros_like(quantile))
    return join(stepped(unit(split(mean)), axis_of(direction) * (0.5 * angle)))


def sample(key: Array, mean: ArrayLike, sigma: ArrayLike, shape: Shape = ()) -> Array:
    """Unit quaternions, `shape + batch + (4,)`, for `mean` `(..., 4)` and `sigma` `(...)`.

    At a fixed key they are differentiable in both. A σ of 0 gives the mean, and a negative
    one NaN.

    Examples:
        >>> qj.distributions.igso3.sample(jax.random.key(0), qj.identity(), 0.5, (5,)).shape
        (5, 4)
    """
    parameters = {"mean": (mean, QUATERNION), "sigma": (sigma, SCALAR)}
    full, dtype = shape_and_dtype("distributions.igso3.sample", shape, **parameters)
    noise = xp.normal(key, (*full, 5), xp.working_dtype(dtype), [mean, sigma])
    return xp.astype(_perturbed(mean, sigma, noise), dtype)
