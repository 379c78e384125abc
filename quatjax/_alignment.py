"""The rotation, pose or similarity that takes one set of vectors onto another."""

import math
from typing import Generic, NamedTuple, TypeVar

from quatjax._backends import Array, xp
from quatjax._ground.components import (
    Matrix,
    basis,
    dot,
    epsilon,
    select,
    stop_gradient,
    times,
)
from quatjax._ground.inputs import FLAG, Argument, ArrayLike, array_function, require_length
from quatjax._ground.layout import join, split
from quatjax._ground.lengths import direction, largest, unit
from quatjax._ground.vector import Vector
from quatjax._ground.weights import second_moment, shares, weighted_sum
from quatjax._maps.action import rotation_matrix, turned
from quatjax._maps.algebra import spatial_tangent
from quatjax._maps.eigen import nearest_quaternion
from quatjax._maps.matrices import flattened, trace_form
from quatjax._maps.rigid import Motion, join_pose
from quatjax._maps.roots import halved, shortest_turn

_SET, _WEIGHTS = Argument(("N", 3)), Argument(("N",))
Values = TypeVar("Values")


class Alignment(NamedTuple, Generic[Values]):
    """The result of `align_points`: `target ≈ se3.apply(pose, scale · source)`."""

    pose: Values
    scale: Values


def _weights_for(function: str, source: Vector, weights: ArrayLike | None) -> Array:
    require_length(function, "source", source[0].shape[-1], 1)
    return xp.ones_like(source[0]) if weights is None else xp.asarray(weights)


def _extent(points: Vector, weights: Array) -> Array:
    """The size of the weighted points, by which to divide so that squares stay in range."""
    size = xp.amax(xp.where(weights > 0, largest(points), 0), -1, keepdims=True)
    return xp.where(size == 0, 1, size)


def _centred(points: Vector, weights: Array) -> tuple[Vector, Vector]:
    """The centroid, and the points about it. The second pass mends the first's rounding."""
    rough = stop_gradient(weighted_sum(points, weights, -1, keepdims=True))
    near = points - rough
    rest = weighted_sum(near, weights, -1, keepdims=True)
    return (rough + rest).map(lambda x: x[..., 0]), near - rest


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


@array_function("align_vectors", source=_SET, target=_SET, weights=_WEIGHTS)
def align_vectors(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """The rotation `(..., 4)`, `w ≥ 0`, that best takes `source` onto `target`.

    It minimises `Σ wᵢ ‖targetᵢ − R sourceᵢ‖²` (Wahba's problem) over `(..., N, 3)` sets
    with `(..., N)` weights. Note the order: SciPy takes the target first. One weight may
    be infinite, which aligns that pair exactly; a lone pair gives the shortest turn.
    Other collinear sets give one of the best rotations, with a finite gradient. Weights
    that are negative or all zero give NaN.

    Examples:
        >>> print(qj.align_vectors([[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [-1, 0, 0]]))
        [0.7071 0.     0.     0.7071]
    """
    a, b = split(source), split(target)
    given = _weights_for("align_vectors", a, weights)
    exact = given == math.inf
    has_exact = exact.any(-1, keepdims=True)
    # The exact pair adds a constant to the score; any finite weight will do for it.
    finite = stop_gradient(xp.amax(xp.where(exact, 0, given), -1, keepdims=True))
    w = shares(xp.where(exact, xp.where(finite > 0, finite, 1), given), -1)
    w = w * xp.nan_unless(exact.sum(-1, keepdims=True) <= 1, w)
    a, b = a / _extent(a, w), b / _extent(b, w)
    moment = second_moment(b, a, w, -1)
    free = nearest_quaternion(moment)
    if weights is None and given.shape[-1] != 1:
        return join(free)

    lone = (w > 0).sum(-1, keepdims=True) == 1
    primary = xp.where(has_exact, exact, lone & (w > 0))
    pair = [x.map(lambda part: xp.where(primary, part, 0).sum(-1)) for x in (a, b)]
    usable = (largest(pair[0]) > 0) & (largest(pair[1]) > 0)
    first, second = (select(usable, x, basis(x)[0]) for x in pair)
    return join(select(usable, _with_exact_pair(first, second, moment), free))


@array_function("align_points", source=_SET, target=_SET, weights=_WEIGHTS, scale=FLAG)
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
    scale is otherwise 1, as it is when the source is a single point. It never reflects.
    Collinear sets give one of the best poses, with a finite gradient. Weights that are
    negative or all zero give NaN.

    Examples:
        >>> source = np.eye(3)
        >>> print(*qj.align_points(source, 2 * source + 5, scale=True))
        [1. 0. 0. 0. 5. 5. 5.] 2.0
    """
    points = split(source)
    w = shares(_weights_for("align_points", points, weights), -1)
    (a_centre, a), (b_centre, b) = _centred(points, w), _centred(split(target), w)
    a_size, b_size = _extent(a, w), _extent(b, w)
    a, b = a / a_size, b / b_size
    moment = second_moment(b, a, w, -1)
    q = nearest_quaternion(moment)
    factor = 1 + 0 * q.w
    if scale:
        spread = (w * dot(a, a)).sum(-1)
        score = dot(flattened(rotation_matrix(q)), flattened(moment))
        ratio = score / xp.where(spread == 0, 1, spread) * (b_size / a_size)[..., 0]
        factor = xp.where(spread == 0, factor, ratio)
    return Alignment(join_pose(Motion(q, b_centre - turned(q, a_centre) * factor)), factor)
