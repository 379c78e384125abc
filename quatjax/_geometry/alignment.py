"""The rotation, pose or similarity that takes one set of vectors onto another."""

import math
from typing import Generic, NamedTuple, TypeVar

from quatjax._api.arguments import FLAG, POINT, Argument, ArrayLike, require_length
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, join_matrix, split
from quatjax._api.weights import normalized_weights, second_moment, unmasked, weighted_sum
from quatjax._backends import RESULTS, Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.se3 import Se3Element, join_pose
from quatjax._geometry.so3.action import rotation_matrix, turned
from quatjax._geometry.so3.algebra import spatial_tangent
from quatjax._geometry.so3.eigen import TIE_AFTER_SUMS, nearest_quaternion
from quatjax._geometry.so3.matrices import flattened, trace_form
from quatjax._geometry.so3.roots import halved, shortest_turn
from quatjax._numerics.components import (
    Matrix,
    basis,
    dot,
    epsilon,
    select,
    stop_gradient,
    times,
    total,
)
from quatjax._numerics.lengths import direction, largest, unit
from quatjax._numerics.linalg import inverse_or_nan

_SET, _WEIGHTS = Argument(("N", 3)), Argument(("N",))
_POINTS = Argument(("N", 3), place=POINT.place)
Values = TypeVar("Values")


class Alignment(NamedTuple, Generic[Values]):
    """The result of `align_points`: `target ≈ se3.apply(pose, scale · source)`."""

    pose: Values
    scale: Values


RESULTS.append(Alignment)


def _extent(points: Vector, weights: Array) -> Array:
    """The size of the weighted points, by which to divide so that squares stay in range."""
    size = xp.amax(xp.where(weights > 0, largest(points), 0), -1, keepdims=True)
    return xp.where(size == 0, 1, size)


def _pairs(
    function: str, source: ArrayLike, target: ArrayLike, weights: ArrayLike | None
) -> tuple[Vector, Vector, Array]:
    a, b = split(source), split(target)
    require_length(function, "source", a[0].shape[-1], 1)
    if weights is None:
        return a, b, 1 + 0 * stop_gradient(a[0])  # XLA is slow to fold sums of constants
    w = xp.asarray(weights)
    # A marker such as 1e30 would overflow as surely as NaN spreads.
    is_near = [largest(x) * epsilon(w) <= _extent(x, w) for x in (a, b)]
    w, (a, b) = unmasked(w, is_near[0] & is_near[1], a, b)
    return a, b, w


def _centred(points: Vector, weights: Array) -> tuple[Vector, Vector]:
    """The centroid, and the points about it, which are exactly 0 if they are all equal.

    The second pass mends the first's rounding.
    """
    fixed, heaviest = stop_gradient(points), xp.is_first_largest(weights)
    one = fixed.map(lambda x: xp.where(heaviest, x, 0).sum(-1, keepdims=True))
    rough = one + weighted_sum(fixed - one, stop_gradient(weights), -1, keepdims=True)
    near = points - rough
    rest = weighted_sum(near, weights, -1, keepdims=True)
    return (rough + rest).map(lambda x: x[..., 0]), near - rest


def _best_turn(a: Vector, b: Vector, weights: Array, moment: Matrix) -> Vector:
    """A moment that is only the rounding of its terms leaves every rotation tied."""
    noise = 2 * epsilon(weights) * (weights * largest(a) * largest(b)).sum(-1)
    is_void = xp.settled(largest(flattened(moment))) <= xp.settled(noise)
    moment = select(is_void, tuple(row * 0 for row in moment), moment)
    return nearest_quaternion(moment, TIE_AFTER_SUMS)


def _with_exact_pair(source: Vector, target: Vector, moment: Matrix) -> Vector:
    """The best of the rotations that take the direction `source` onto `target`."""
    swing = shortest_turn(source, target)
    other = spatial_tangent(swing, direction(target))
    # On the circle cos α · swing + sin α · other, the score is a sinusoid in 2α.
    form = trace_form(moment, 0.0)
    own, mixed = dot(swing, times(form, swing)), dot(swing, times(form, other))
    turn = Vector((own - dot(other, times(form, other)), 2 * mixed))
    flat = largest(turn) <= 32 * epsilon(own) * largest(flattened(moment))
    cos, sin = halved(select(flat, basis(turn)[0], turn))
    return unit(swing * cos + other * sin, canonical=True)


def _finite_shares(given: Array) -> tuple[Array, Array]:
    """`normalized_weights`, and the mask of the one weight that may be infinite."""
    exact = given == math.inf
    # The exact pair adds a constant to the score; any finite weight will do for it.
    finite = stop_gradient(xp.amax(xp.where(exact, 0, given), -1, keepdims=True))
    w = normalized_weights(xp.where(exact, xp.where(finite > 0, finite, 1), given), -1)
    return w * xp.nan_unless(exact.sum(-1, keepdims=True) <= 1, w), exact


@array_function("align_vectors", source=_SET, target=_SET, weights=_WEIGHTS)
def align_vectors(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """The rotation `(..., 4)`, `w ≥ 0`, that best takes `source` onto `target`.

    It minimises `Σ wᵢ ‖targetᵢ − R sourceᵢ‖²` (Wahba's problem) over `(..., N, 3)` sets
    with `(..., N)` weights. Note the order: SciPy takes the target first. One weight may
    be infinite, which aligns that pair exactly. In a tie, as for collinear sets, it is
    the smallest of the best turns, with a finite gradient. A pair with weight zero is
    absent, whatever it holds. Weights that are negative or all zero give NaN.

    Examples:
        >>> print(qj.align_vectors([[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [-1, 0, 0]]))
        [0.7071 0.     0.     0.7071]
    """
    a, b, given = _pairs("align_vectors", source, target, weights)
    w, exact = _finite_shares(given)
    has_exact = exact.any(-1, keepdims=True)
    a, b = a / _extent(a, w), b / _extent(b, w)
    moment = second_moment(b, a, w, -1)
    free = _best_turn(a, b, w, moment)
    if weights is None and given.shape[-1] != 1:
        return join(free)

    lone = (w > 0).sum(-1, keepdims=True) == 1
    primary = xp.where(has_exact, exact, lone & (w > 0))
    pair = [x.map(lambda part: xp.where(primary, part, 0).sum(-1)) for x in (a, b)]
    usable = (largest(pair[0]) > 0) & (largest(pair[1]) > 0)
    first, second = (select(usable, x, basis(x)[0]) for x in pair)
    return join(select(usable, _with_exact_pair(first, second, moment), free))


@array_function("alignment_sensitivity", source=_SET, target=_SET, weights=_WEIGHTS)
def alignment_sensitivity(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """SciPy's sensitivity matrix of `align_vectors`, `(..., 3, 3)`.

    Times the harmonic mean of the observations' variances, it is the covariance of the
    rotation's error: a rotation vector in full radians, in the target's frame. As in SciPy,
    a pair with weight zero counts in that mean, with infinite variance. It is NaN where the
    rotation is not determined, and with an infinite weight.

    Examples:
        >>> print(qj.alignment_sensitivity(np.eye(3), np.eye(3)).diagonal())
        [0.5 0.5 0.5]
    """
    a, b, given = _pairs("alignment_sensitivity", source, target, weights)
    w = normalized_weights(given, -1)
    a_size, b_size = _extent(a, w), _extent(b, w)
    a, b = a / a_size, b / b_size
    moment = second_moment(b, a, w, -1)
    rows = rotation_matrix(_best_turn(a, b, w, moment))
    # With S = moment Rᵀ, which is symmetric, the cost's curvature is tr(S) I − S.
    s = [times(rows, row) for row in moment]
    trace = total(row[k] for k, row in enumerate(s))
    curvature = tuple(e * trace - row for e, row in zip(basis(s[0]), s, strict=True))
    floor = 32 * epsilon(w) * (w * largest(a) * largest(b)).sum(-1)
    inverse = join_matrix(inverse_or_nan(curvature, stop_gradient(floor)))
    return 0.5 * (inverse + inverse.mT) / (w.shape[-1] * a_size * b_size)[..., None]


@array_function(
    "align_points", source=_POINTS, target=_POINTS, weights=_WEIGHTS, scale=FLAG
)
def align_points(
    source: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    scale: bool = False,
) -> Alignment[Array]:
    """The pose `(..., 7)` and scale `(...)` that best take `source` onto `target`.

    It minimises `Σ wᵢ ‖targetᵢ − se3.apply(pose, scale · sourceᵢ)‖²` over `(..., N, 3)`
    sets with `(..., N)` weights: Kabsch's method, or Umeyama's with `scale=True`. The
    scale is otherwise 1, as it is when the source has no extent. It never reflects.
    Ties and weights are treated as in `align_vectors`, but none may be infinite.

    Examples:
        >>> source = np.eye(3)
        >>> print(*qj.align_points(source, 2 * source + 5, scale=True))
        [1. 0. 0. 0. 5. 5. 5.] 2.0
    """
    a, b, given = _pairs("align_points", source, target, weights)
    w = normalized_weights(given, -1)
    (a_centre, a), (b_centre, b) = _centred(a, w), _centred(b, w)
    a_size, b_size = _extent(a, w), _extent(b, w)
    a, b = a / a_size, b / b_size
    moment = second_moment(b, a, w, -1)
    q = _best_turn(a, b, w, moment)
    factor = 1 + 0 * q.w
    if scale:
        spread = (w * dot(a, a)).sum(-1)
        score = dot(flattened(rotation_matrix(q)), flattened(moment))
        ratio = score / xp.where(spread == 0, 1, spread) * (b_size / a_size)[..., 0]
        factor = xp.where(spread == 0, factor, ratio)
    return Alignment(
        join_pose(Se3Element(q, b_centre - turned(q, a_centre) * factor)), factor
    )
