"""`pnp`: a camera's pose from points and their pixels."""

import functools
import math

from quatjax._api.arguments import (
    POINT,
    POSE,
    Argument,
    ArrayLike,
    as_array,
    broadcast_batches,
    checked_batch,
)
from quatjax._api.coordinates import require_unrounded
from quatjax._backends import Array, xp
from quatjax._backends.trees import tree_map
from quatjax._geometry.so3.action import rotate
from quatjax._geometry.so3.algebra import canonical, conjugate, normalize
from quatjax._solver.dense import arguments
from quatjax._solver.dense.arguments import RowLoss, spread
from quatjax._solver.dense.batch_flow import chosen_by_problem
from quatjax._solver.dense.dense_model import DenseModel
from quatjax._solver.dense.pnp_starts import candidates
from quatjax._solver.dense.reprojection import UNKNOWNS, Reprojection, arms_of
from quatjax._solver.dense.residuals import Inputs
from quatjax._solver.dense.solution import Fit, first_run, no_problems, solution
from quatjax._solver.levenberg.loop import minimized
from quatjax._solver.levenberg.state import Settings, settings_for

_ARGUMENTS = {
    "points": Argument(("N", 3), place=POINT.place),
    "pixels": Argument(("N", 2)),
    "weights": Argument(("N",)),
    "start": POSE,
}
_CANDIDATES = 3  # a flat or a distant object has two minima that are about as good
_TRIAL_STEPS = 12  # for each candidate, before one is chosen
_FEW = 0.04  # of the weight: real data can have so much behind the camera
_BEHIND = 100  # a pose with a few points behind must fit so many times better


def _nearness(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """A centre, a radius and weights that sum to 1, in which far points count little."""
    near = weights / weights.sum(-1, keepdims=True)
    for _ in range(5):
        centre = (points * near[..., None]).sum(1, keepdims=True)
        squares = ((points - centre) ** 2).sum(-1)
        typical = (xp.sqrt(squares) * near).sum(-1, keepdims=True)
        near = weights / (1 + squares / (4 * typical * typical))
        near = near / near.sum(-1, keepdims=True)
    return centre, typical, near


def _depths(values: Array, given: Inputs) -> Array:
    """Infinite for a point of weight 0."""
    assert given.weights is not None
    depths = arms_of(values, given.data[0])[..., 2] + values[:, 2:3]
    return xp.where(given.weights > 0, depths, math.inf)


def _share_behind(values: Array, given: Inputs) -> Array:
    """Of the weight."""
    assert given.weights is not None
    behind = xp.where(_depths(values, given) <= 0, given.weights, 0)
    return behind.sum(-1) / given.weights.sum(-1)


def _in_front(values: Array, given: Inputs, radius: Array) -> Array:
    """Moved back along z, if a point is behind the camera."""
    least = -xp.amax(-_depths(values, given), -1, keepdims=True)
    depth = values[:, 2:3] + xp.where(least > 0, 0, radius - least)
    return xp.concatenate([values[:, :2], depth, values[:, 3:]], -1)


def _keeping_sides(values: Array, given: Inputs) -> Inputs:
    depths = _depths(values, given)
    return given._replace(data=(*given.data[:2], (depths > 0) & (depths < math.inf)))


def _best_of(
    residuals: Reprojection, settings: Settings, starts: Array, given: Inputs, radius: Array
) -> Array:
    """After some steps from each of `(B, K, 7)` starts, moved in front of the camera.

    The first is also tried where it is, if it has only a few points behind.
    """
    count = starts.shape[1] + 1

    def repeated(x: Array) -> Array:
        copies = xp.broadcast_to(x[:, None], (len(x), count, *x.shape[1:]))
        return copies.reshape(len(x) * count, *x.shape[1:])

    many, radius = tree_map(repeated, (given._replace(shared=()), radius))
    raw = xp.concatenate([starts, starts[:, :1]], 1).reshape(-1, 7)
    is_last = xp.constant((0,) * (count - 1) + (1,), raw) > 0
    stays = spread(is_last, (len(starts), count)).reshape(-1)
    stays = stays & (_share_behind(raw, many) <= _FEW)
    values = chosen_by_problem(stays, raw, _in_front(raw, many, radius))
    model = DenseModel(residuals, _keeping_sides(values, many), values)
    trial = settings._replace(max_iterations=_TRIAL_STEPS, tolerance=1e-4, polish=1e-4)
    values = minimized(
        model, first_run(residuals, values, trial), trial, proves=False
    ).values
    costs = model.cost(values)
    costs = xp.where(_share_behind(values, many) > 0, _BEHIND * costs, costs)
    is_best = xp.is_first_largest(-xp.where(costs >= 0, costs, math.inf).reshape(-1, count))
    return xp.where(is_best[..., None], values.reshape(-1, count, 7), 0).sum(1)


def _start(
    residuals: Reprojection, settings: Settings, given: Inputs, pose: Array | None
) -> tuple[Array, Array]:
    """The values about a centre of the points, and that centre."""
    (points, pixels), weights = given.data, given.weights
    assert weights is not None
    centre, radius, near = _nearness(points, weights)
    given = given._replace(data=(points - centre, pixels))
    if pose is None:
        found = candidates((points - centre) / radius[..., None], pixels, near, _CANDIDATES)
        found = xp.concatenate([found[..., :3] * radius[..., None], found[..., 3:]], -1)
        return _best_of(residuals, settings, found, given, radius), centre
    turn = normalize(pose[:, :4])
    values = xp.concatenate([pose[:, 4:] + rotate(turn, centre[:, 0]), conjugate(turn)], -1)
    moved, anywhere = _in_front(values, given, radius), xp.zeros_like(weights) > 0
    free = given._replace(data=(*given.data, anywhere))
    is_better = _BEHIND * residuals.cost(free, values) < residuals.cost(free, moved)
    stays = is_better & (_share_behind(values, given) <= _FEW)
    return chosen_by_problem(stays, values, moved), centre


def _without_absent(points: Array, pixels: Array, weights: Array) -> tuple[Array, ...]:
    """A point of weight 0 stays if it can, for the derivative in its weight."""
    if not points.shape[1]:  # as one absent point
        return tuple(x.sum(1, keepdims=True) for x in (points, pixels, weights))
    most = float(xp.finfo(points.dtype).max) ** 0.125  # products of several stay finite
    is_usable = (abs(points) < most).all(-1) & (abs(pixels) < most).all(-1)
    is_absent = (weights == 0) & ~is_usable
    points, pixels = (xp.where(is_absent[..., None], 0, x) for x in (points, pixels))
    return points, pixels, xp.where(is_absent, 0, weights)


def _posed(static: tuple[RowLoss, Settings], arrays: dict[str, Array]) -> Fit[Array, Array]:
    (loss, settings), count = static, len(arrays["points"])
    residuals = Reprojection(UNKNOWNS, loss)
    points, pixels, weights = _without_absent(
        arrays["points"], arrays["pixels"], arrays["weights"]
    )
    identity = spread(xp.constant((1, 0, 0, 0, 0, 0, 0), points), (count, 7))
    if not count:
        return no_problems(identity, identity)
    given = Inputs(
        (points, pixels), spread(arrays["loss_scale"], (count, 1)), None, weights
    )
    start, centre = xp.solving().as_constants(
        functools.partial(_start, residuals, settings), given, arrays.get("start")
    )
    is_valid = ((weights > 0).sum(-1) >= 3) & (weights >= 0).all(-1)
    start = chosen_by_problem(is_valid & (given.scale[:, 0] > 0), start, math.nan)
    given = _keeping_sides(start, given._replace(data=(points - centre, pixels)))
    found = solution(residuals, settings, given, first_run(residuals, start, settings))
    turn = canonical(conjugate(found.values[:, 3:]))
    pose = xp.concatenate([turn, found.values[:, :3] - rotate(turn, centre[:, 0])], -1)
    return found._replace(values=chosen_by_problem(found.cost < math.inf, pose, identity))


def pnp(
    points: ArrayLike,
    pixels: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    loss: RowLoss = None,
    loss_scale: ArrayLike = 1.0,
    max_iterations: int = 100,
    tolerance: float | None = None,
) -> Fit[Array, Array]:
    """The pose `(..., 7)` from a model to a camera that sees its points at these pixels.

    It minimises `½ Σ w ‖(x / z, y / z) − pixel‖²` with the points in front, and is
    differentiable as `fit` is. With fewer than three points of positive weight, a negative
    weight or a NaN, the pose is the identity, the cost is NaN, and it has not `converged`.

    Args:
        points: `(..., N, 3)`, in the model's frame. They may lie in a plane.
        pixels: `(..., N, 2)`, with the intrinsics removed.
        weights: `(..., N)`. A point of weight 0 is absent, and may be NaN.
        start: A pose `(..., 7)` to descend from. By default it searches all rotations.
        loss: It acts on each point's error times the root of its weight.
        loss_scale: As in `fit`.
        max_iterations: The most steps to try from the start.
        tolerance: As in `fit`.

    Examples:
        >>> square = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
        >>> found = qj.pnp(square, [[0.25, 0.5], [0.5, 0.5], [0.5, 0.75], [0.25, 0.75]])
        >>> print(found.values[4:])
        [1. 2. 4.]
    """
    settings = settings_for("pnp", max_iterations, tolerance)
    scale = arguments.checked_scale("pnp", loss, loss_scale)
    optional = {k: x for k, x in (("weights", weights), ("start", start)) if x is not None}
    named = {"points": points, "pixels": pixels} | optional
    arrays = {k: as_array("pnp", k, x) for k, x in named.items()}
    sizes: dict[str, int] = {}
    batches = {
        k: checked_batch("pnp", k, x, _ARGUMENTS[k], sizes) for k, x in arrays.items()
    }
    batch, dtype = broadcast_batches("pnp", batches), xp.common_dtype(named.values())
    require_unrounded(
        "pnp", dtype, {k: (x, _ARGUMENTS[k].place) for k, x in arrays.items()}
    )
    arrays = arguments.in_one_type("pnp", arrays | {"loss_scale": scale}, dtype)
    for name, own in batches.items():
        core = arrays[name].shape[len(own) :]
        arrays[name] = spread(arrays[name], (*batch, *core)).reshape(
            math.prod(batch), *core
        )
    arrays.setdefault("weights", xp.ones_like(arrays["points"][..., 0]))
    with xp.solving().exactly(arrays["points"]):
        values, cost, *others = xp.solving().compiled(_posed, (loss, settings))(arrays)
    found = xp.cast(values, dtype), xp.cast(cost, dtype), *others
    return Fit(*(x.reshape((*batch, *x.shape[1:])) for x in found))
