"""The start of `pnp`: the best of a few poses, and which points must stay in front.

Values are about a centre of the points, in the form of `Reprojection`.
"""

import functools
import math
from collections.abc import Callable

from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._backends.trees import tree_map
from quatjax._geometry.so3.action import rotate, to_matrix
from quatjax._geometry.so3.algebra import conjugate, normalize
from quatjax._numerics.components import dot
from quatjax._solver.dense.batch_flow import BatchFlow, chosen_by_problem
from quatjax._solver.dense.dense_model import DenseModel
from quatjax._solver.dense.pnp_consensus import consensus
from quatjax._solver.dense.pnp_starts import candidates
from quatjax._solver.dense.reprojection import Reprojection, with_weights_in_rows
from quatjax._solver.dense.residuals import Inputs
from quatjax._solver.dense.solution import first_run
from quatjax._solver.levenberg.loop import minimized
from quatjax._solver.levenberg.state import Settings

_CANDIDATES = 3  # a flat or a distant object has two minima that are about as good
_TRIAL_STEPS = 12  # for each candidate, before one is chosen
_LIGHT = 1e-3  # of the mean weight: a lighter point may be on either side of the camera
_FEW = 0.04  # of the weight: real data can have so much behind the camera
_BEHIND = 100  # a pose with so few behind is as good as one that costs so many times more
Try = Callable[[Array, Inputs], tuple[Array, Array]]


def _nearness(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """A centre, a radius and weights that sum to 1, in which far points count little."""
    places, near = split(points), weights / weights.sum(-1, keepdims=True)
    for _ in range(5):
        centre = (places * near).summed(1, keepdims=True)
        squares = dot(places - centre, places - centre)
        typical = (xp.sqrt(squares) * near).sum(-1, keepdims=True)
        near = weights / (1 + squares / (4 * typical * typical))
        near = near / near.sum(-1, keepdims=True)
    return join(centre), typical, near


def _depths(values: Array, given: Inputs) -> Array:
    """`(B, N)`, or `(B, K, N)` for `(B, K, 7)` values."""
    axis = to_matrix(values[..., 3:])[..., None, :, 2]  # the camera's, in the model
    points = given.data[0] if values.ndim == 2 else given.data[0][:, None]
    return dot(split(axis), split(points)) + values[..., 2:3]


def _are_heavy(weights: Array) -> Array:
    heavy: Array = weights * weights.shape[1] > _LIGHT * weights.sum(-1, keepdims=True)
    return heavy


def _in_front(values: Array, given: Inputs, weights: Array, radius: Array) -> Array:
    """`(B, K, 7)` values, each moved back along z if a heavy point is behind the camera."""
    depths = xp.where(_are_heavy(weights)[:, None], _depths(values, given), math.inf)
    least = -xp.amax(-depths, -1, keepdims=True)
    depth = values[..., 2:3] + xp.where(least > 0, 0, radius[:, None] - least)
    return xp.concatenate([values[..., :2], depth, values[..., 3:]], -1)


def _keeping_sides(residuals: Reprojection, values: Array, given: Inputs) -> Inputs:
    """A point in front stays there, unless its weight or the loss makes it light."""
    weights = residuals.weights_of(given, residuals.rows(given, values))[0]
    must_stay = (_depths(values, given) > 0) & _are_heavy(weights)
    return given._replace(data=(*given.data[:2], must_stay))


def _score(residuals: Reprojection, values: Array, given: Inputs) -> Array:
    """The cost, to which a point behind the camera adds an error of a radian.

    So a point counts by its weight on either side, and the loss weakens it like any other.
    """
    assert given.weights is not None
    rows, is_behind = residuals.rows(given, values), _depths(values, given) <= 0
    extra = xp.astype(is_behind, rows.dtype)[..., None]
    score = residuals.cost_of(given, xp.concatenate([rows, extra], -1))
    are_few = (given.weights * extra[..., 0]).sum(-1) <= _FEW * given.weights.sum(-1)
    score = xp.where(
        are_few, xp.minimum(score, _BEHIND * residuals.cost_of(given, rows)), score
    )
    return xp.where(score >= 0, score, math.inf)


def _tried(
    residuals: Reprojection, settings: Settings, values: Array, given: Inputs
) -> tuple[Array, Array]:
    """The values after some steps, and their score."""
    own = with_weights_in_rows(_keeping_sides(residuals, values, given))
    model = DenseModel(residuals, own, values)
    trial = settings._replace(max_iterations=_TRIAL_STEPS, tolerance=1e-4, polish=1e-4)
    run = minimized(model, first_run(residuals, values, trial), trial, proves=False)
    return run.values, _score(residuals, run.values, given)


def _best_at_once(tried: Try, starts: Array, given: Inputs) -> Array:
    count = starts.shape[1]

    def repeated(x: Array) -> Array:
        copies = xp.broadcast_to(x[:, None], (len(x), count, *x.shape[1:]))
        return copies.reshape(len(x) * count, *x.shape[1:])

    values, scores = tried(starts.reshape(-1, 7), tree_map(repeated, given))
    is_best = xp.is_first_largest(-scores.reshape(-1, count))
    return xp.where(is_best[..., None], values.reshape(-1, count, 7), 0).sum(1)


def _best_in_turn(tried: Try, starts: Array, given: Inputs) -> Array:
    """It leaves out the copies of the first, which most of the starts usually are."""

    def next_one(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        is_left, best, least = state
        is_now = xp.is_first_largest(xp.astype(is_left, starts.dtype))
        values, score = tried(xp.where(is_now[..., None], starts, 0).sum(1), given)
        is_better = is_now[:, 0] | (score < least)
        best, least = chosen_by_problem(is_better, (values, score), (best, least))
        return is_left & ~is_now, best, least

    is_first = xp.constant((1,) + (0,) * (starts.shape[1] - 1), starts)[None] > 0
    is_new = is_first | (starts != starts[:, :1]).any(-1)
    first = is_new, starts[:, 0], starts[:, 0, 0]
    flow = BatchFlow(starts[:, 0, 0])
    best: Array = flow.while_loop(lambda x: x[0].any(-1), next_one, first)[1]
    return best


def _searched(
    residuals: Reprojection, settings: Settings, given: Inputs, near: Array, radius: Array
) -> Array:
    assert given.weights is not None
    points, pixels, trusted = (
        given.data[0] / radius[..., None],
        given.data[1],
        given.weights,
    )
    found = candidates(points, pixels, near, _CANDIDATES)
    if residuals.loss:
        pose, trust = consensus(points, pixels, given.weights, near, given.scale)
        near, trusted = (
            near * trust / (near * trust).sum(-1, keepdims=True),
            trusted * trust,
        )
        of_inliers = candidates(points, pixels, near, _CANDIDATES)
        found = xp.concatenate([of_inliers, pose, found[:, :2]], 1)
    found = xp.concatenate([found[..., :3] * radius[..., None], found[..., 3:]], -1)
    # The first is also tried where it is.
    moved = _in_front(found, given, trusted, radius)
    starts = xp.concatenate([moved, found[:, :1]], 1)
    best_of = _best_in_turn if xp.COMPILES_LOOPS else _best_at_once
    return best_of(functools.partial(_tried, residuals, settings), starts, given)


def start_of(
    residuals: Reprojection, settings: Settings, given: Inputs, pose: Array | None
) -> tuple[Array, Array, Array]:
    """The values, the centre that they are about, and which points stay in front."""
    (points, pixels), weights = given.data, given.weights
    assert weights is not None
    centre, radius, near = _nearness(points, weights)
    given = given._replace(data=(points - centre, pixels, xp.zeros_like(weights) > 0))
    if pose is None:
        values = _searched(residuals, settings, given, near, radius)
    else:
        turn = normalize(pose[:, :4])
        place = pose[:, 4:] + rotate(turn, centre[:, 0])
        values = xp.concatenate([place, conjugate(turn)], -1)
        moved = _in_front(values[:, None], given, weights, radius)[:, 0]
        stays = _score(residuals, values, given) < _score(residuals, moved, given)
        values = chosen_by_problem(stays, values, moved)
    return values, centre, _keeping_sides(residuals, values, given).data[2]
