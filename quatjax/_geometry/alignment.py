"""The rotation, pose or similarity that takes one set of vectors onto another.

Each function makes two passes over the pairs. The first finds constants that keep the sums
of the second in range and exact. The result then follows from those sums, set by set.
"""

import math
from collections.abc import Iterable
from typing import Generic, NamedTuple, TypeVar

from quatjax._api.arguments import FLAG, POINT, Argument, ArrayLike, require_length
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, join_matrix
from quatjax._api.per_element import per_element, split_set
from quatjax._api.weights import heaviest, normalized_weights, unmasked, weighted_products
from quatjax._backends import RESULTS, Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.se3 import Se3Element, join_pose
from quatjax._geometry.so3.action import rotation_matrix, turned
from quatjax._geometry.so3.algebra import spatial_tangent
from quatjax._geometry.so3.eigen import TIE_AFTER_SUMS, nearest_quaternion
from quatjax._geometry.so3.matrices import flattened, trace_form, unflattened
from quatjax._geometry.so3.roots import halved, shortest_turn
from quatjax._numerics.components import (
    Matrix,
    basis,
    dot,
    epsilon,
    mapped,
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
Tree = TypeVar("Tree")


class Alignment(NamedTuple, Generic[Values]):
    """The result of `align_points`: `target ≈ se3.apply(pose, scale · source)`."""

    pose: Values
    scale: Values


RESULTS.append(Alignment)


def _shares(a: Vector, weights: ArrayLike | None) -> Array:
    """The weights, times a constant that makes them sum to 1."""
    if weights is None and a.whole is not None:  # a loop reads one number for all
        count: int = a.whole.shape[-2]
        return xp.constant(1.0, a.whole, a.whole.ndim - 1) / count
    if weights is None:
        weights = 1 + 0 * stop_gradient(a[0])  # XLA is slow to fold sums of constants
    return normalized_weights(xp.asarray(weights), -1, held=True)


def _pairs(function: str, source: ArrayLike, target: ArrayLike) -> tuple[Vector, Vector]:
    require_length(function, "source", xp.asarray(source).shape[-2], 1)
    return split_set(source), split_set(target)


def _counted(x: Tree, w: Array, masks: bool) -> Tree:
    """With 0 for a pair of no weight. Where no weights were given, nothing `masks`."""
    return mapped(lambda w, y: xp.where(w > 0, y, 0), x, beside=[w]) if masks else x


@per_element
def _sizes(a: Vector, b: Vector, w: Array, *, masks: bool) -> tuple[Array, Array]:
    return _counted((largest(a), largest(b)), w, masks)


def _extents(sizes: Iterable[Array]) -> list[Array]:
    return [xp.amax(x, -1, keepdims=True) for x in sizes]


def _divisor(extent: Array) -> Array:
    """What to divide a set by, so that its squares stay in range."""
    return xp.where(extent == 0, 1, extent)


def _present(
    a: Vector, b: Vector, w: Array, a_reach: Array | float, b_reach: Array | float
) -> tuple[Vector, Vector, Array]:
    """With stand-ins for a pair of no weight that lies far beyond the others' reach."""
    # A marker such as 1e30 would overflow as surely as NaN spreads.
    eps = epsilon(w)
    is_near = (largest(a) * eps <= a_reach) & (largest(b) * eps <= b_reach)
    w, (a, b) = unmasked(w, is_near, a, b)
    return a, b, w


def _moment_terms(a: Vector, b: Vector, w: Array) -> Vector:
    """A pair's terms in the sums that `_moment` takes."""
    others = Vector((w * largest(a) * largest(b), w))
    return flattened(weighted_products(b, a, w)).followed_by(others)


def _moment(sums: Vector) -> tuple[Matrix, Array, Array]:
    """The mean of b aᵀ, the mean size of its terms, and the sum of the weights."""
    products, (size, weight) = sums.cut(9)
    return unflattened(products / weight), stop_gradient(size), weight


def _best_turn(moment: Matrix, size: Array) -> Vector:
    """A moment that is only the rounding of its terms leaves every rotation tied."""
    is_void = xp.settled(largest(flattened(moment))) <= xp.settled(2 * epsilon(size) * size)
    moment = select(is_void, tuple(row * 0 for row in moment), moment)
    return nearest_quaternion(moment, TIE_AFTER_SUMS)


def _scaled(
    a: Vector, b: Vector, w: Array, a_size: Array, b_size: Array, masks: bool
) -> tuple[Vector, Vector, Array]:
    a, b = a / _divisor(a_size), b / _divisor(b_size)
    return _present(a, b, w, 1, 1) if masks else (a, b, w)


@per_element
def _vector_terms(
    a: Vector, b: Vector, w: Array, a_size: Array, b_size: Array, *, masks: bool
) -> Vector:
    return _moment_terms(*_scaled(a, b, w, a_size, b_size, masks))


@per_element
def _free_turn(sums: Vector) -> Array:
    moment, size, _ = _moment(sums)
    return join(_best_turn(moment, size))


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


@per_element
def _terms_with_a_pair(
    a: Vector, b: Vector, w: Array, a_size: Array, b_size: Array, primary: Array
) -> tuple[Vector, Vector]:
    """`_vector_terms`, and the pair itself where `primary` is 1."""
    a, b, w = _scaled(a, b, w, a_size, b_size, masks=True)
    return _moment_terms(a, b, w), _counted(a.followed_by(b), primary, masks=True)


@per_element
def _turn_with_a_pair(sums: Vector, primary: Vector) -> Array:
    """The best turn that aligns the primary pair exactly, if there is one."""
    (moment, size, _), pair = _moment(sums), primary.cut(3)
    usable = (largest(pair[0]) > 0) & (largest(pair[1]) > 0)
    first, second = (select(usable, x, basis(x)[0]) for x in pair)
    exact = _with_exact_pair(first, second, moment)
    return join(select(usable, exact, _best_turn(moment, size)))


def _finite_shares(given: Array) -> tuple[Array, Array]:
    """`_shares`, and a mask of the pair whose weight is infinite or the only one."""
    exact = given == math.inf
    # The exact pair adds a constant to the score; any finite weight will do for it.
    finite = stop_gradient(xp.amax(xp.where(exact, 0, given), -1, keepdims=True))
    given = xp.where(exact, xp.where(finite > 0, finite, 1), given)
    w, count = normalized_weights(given, -1, held=True), exact.sum(-1, keepdims=True)
    is_lone = (w > 0) & ((w > 0).sum(-1, keepdims=True) == 1)
    return w * xp.nan_unless(count <= 1, w), xp.where(count > 0, exact, is_lone)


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
    a, b = _pairs("align_vectors", source, target)
    if weights is None and xp.asarray(source).shape[-2] != 1:
        w = _shares(a, None)
        a_size, b_size = _extents(_sizes(a, b, w, masks=False))
        terms = _vector_terms(a, b, w, a_size, b_size, masks=False)
        return _free_turn(terms.summed(-1))
    w, is_primary = _finite_shares(
        _shares(a, None) if weights is None else xp.asarray(weights)
    )
    a_size, b_size = _extents(_sizes(a, b, w, masks=True))
    primary = xp.astype(is_primary, w.dtype)
    terms, pair = _terms_with_a_pair(a, b, w, a_size, b_size, primary)
    return _turn_with_a_pair(terms.summed(-1), pair.summed(-1))


@per_element
def _sensitivity(sums: Vector, a_size: Array, b_size: Array) -> Array:
    """Times the number of pairs."""
    moment, size, _ = _moment(sums)
    rows = rotation_matrix(_best_turn(moment, size))
    # With S = moment Rᵀ, which is symmetric, the cost's curvature is tr(S) I − S.
    s = [times(rows, row) for row in moment]
    trace = total(row[k] for k, row in enumerate(s))
    curvature = tuple(e * trace - row for e, row in zip(basis(s[0]), s, strict=True))
    inverse = join_matrix(inverse_or_nan(curvature, 32 * epsilon(size) * size))
    area = _divisor(a_size) * _divisor(b_size)
    return 0.5 * (inverse + inverse.mT) / area[..., None, None]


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
    a, b = _pairs("alignment_sensitivity", source, target)
    w, masks = _shares(a, weights), weights is not None
    a_size, b_size = _extents(_sizes(a, b, w, masks=masks))
    terms = _vector_terms(a, b, w, a_size, b_size, masks=masks)
    count = xp.asarray(source).shape[-2]
    return _sensitivity(terms.summed(-1), a_size[..., 0], b_size[..., 0]) / count


@per_element
def _offsets(
    a: Vector, b: Vector, w: Array, a_start: Vector, b_start: Vector, *, masks: bool
) -> tuple[Vector, Array, Array]:
    """From one pair of the set: the weighted offsets and their sizes, as constants."""
    a, b, w = stop_gradient((a - a_start, b - b_start, w))
    return _counted(a.followed_by(b) * w, w, masks), *_sizes(a, b, w, masks=masks)


@per_element
def _local_frames(
    a_start: Vector, b_start: Vector, offsets: Vector, a_size: Array, b_size: Array
) -> tuple[Vector, Vector]:
    """For each set a unit of length as `w`, and as `v` an origin: the rounded centroid.

    Where all points are equal, the origin is exactly that point.
    """
    a_offset, b_offset = offsets.cut(3)
    a_origin, b_origin = a_start + a_offset, b_start + b_offset
    return a_origin.after(_divisor(a_size)), b_origin.after(_divisor(b_size))


@per_element
def _point_terms(
    a: Vector,
    b: Vector,
    w: Array,
    a_frame: Vector,
    b_frame: Vector,
    *,
    masks: bool,
    scale: bool,
) -> tuple[Vector, Vector]:
    """In the local frames: the terms of the moment, and of the centroids and any ‖a‖²."""
    a, b = (a - a_frame.v) / a_frame.w, (b - b_frame.v) / b_frame.w
    if masks:
        a_reach, b_reach = (1 + largest(x.v) / x.w for x in (a_frame, b_frame))
        a, b, w = _present(a, b, w, a_reach, b_reach)
    others = a.followed_by(b).after(dot(a, a)) if scale else a.followed_by(b)
    return _moment_terms(a, b, w), others * w


@per_element
def _best_similarity(
    sums: Vector, others: Vector, a_frame: Vector, b_frame: Vector, *, scale: bool
) -> tuple[Array, Array]:
    moment, size, weight = _moment(sums)
    means = others / weight
    # The centroids are within rounding of the origins, so these differences lose nothing.
    a_mean, b_mean = (means.v if scale else means).cut(3)
    moment = tuple(row - a_mean * x for row, x in zip(moment, b_mean, strict=True))
    q = _best_turn(moment, size)
    factor = 1 + 0 * q.w
    if scale:
        spread = means.w - dot(a_mean, a_mean)
        score = dot(flattened(rotation_matrix(q)), flattened(moment))
        ratio = score / xp.where(spread == 0, 1, spread) * (b_frame.w / a_frame.w)
        factor = xp.where(spread == 0, factor, ratio)
    a_centre, b_centre = a_frame.v + a_mean * a_frame.w, b_frame.v + b_mean * b_frame.w
    return join_pose(Se3Element(q, b_centre - turned(q, a_centre) * factor)), factor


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
    a, b = _pairs("align_points", source, target)
    w, masks = _shares(a, weights), weights is not None
    starts = heaviest(a, w), heaviest(b, w)
    offsets, *sizes = _offsets(a, b, w, *starts, masks=masks)
    frames = _local_frames(*starts, offsets.summed(-1, True), *_extents(sizes))
    terms = _point_terms(a, b, w, *frames, masks=masks, scale=scale)
    return Alignment(
        *_best_similarity(*(x.summed(-1) for x in (*terms, *frames)), scale=scale)
    )
