"""`pnp`: a camera's pose from points and their pixels."""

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
from quatjax._geometry.so3.action import rotate
from quatjax._geometry.so3.algebra import canonical, conjugate
from quatjax._solver.dense import arguments
from quatjax._solver.dense.arguments import RowLoss, spread
from quatjax._solver.dense.batch_flow import chosen_by_problem
from quatjax._solver.dense.derivative import Minimum
from quatjax._solver.dense.pnp_search import start_of
from quatjax._solver.dense.reprojection import UNKNOWNS, Reprojection, with_weights_in_rows
from quatjax._solver.dense.residuals import Inputs, rounded_up
from quatjax._solver.dense.solution import Fit, finished, minima, no_problems
from quatjax._solver.levenberg.state import Settings, settings_for

_ARGUMENTS = {
    "points": Argument(("N", 3), place=POINT.place),
    "pixels": Argument(("N", 2)),
    "weights": Argument(("N",)),
    "start": POSE,
}


def _without_absent(points: Array, pixels: Array, weights: Array) -> tuple[Array, ...]:
    """A point of weight 0 stays if it can, for the derivative in its weight."""
    if not points.shape[1]:  # as one absent point
        return tuple(x.sum(1, keepdims=True) for x in (points, pixels, weights))

    def cleared() -> tuple[Array, ...]:
        most = float(xp.finfo(points.dtype).max) ** 0.125  # products of several stay finite
        is_usable = (abs(points) < most).all(-1) & (abs(pixels) < most).all(-1)
        is_absent = (weights == 0) & ~is_usable
        places = (xp.where(is_absent[..., None], 0, x) for x in (points, pixels))
        return *places, xp.where(is_absent, 0, weights)

    found: tuple[Array, ...] = xp.solving().cond(
        (weights == 0).any(), cleared, lambda: (points, pixels, weights)
    )
    return found


def _padded(x: Array) -> Array:
    """With absent points."""
    more = rounded_up(x.shape[1]) - x.shape[1]
    return xp.concatenate([x, xp.zeros_like(x[:, :more])], 1) if more else x


def _minima(
    residuals: Reprojection, settings: Settings, given: Inputs, pose: Array | None
) -> tuple[Array, Array, Fit[Array, Array], Minimum]:
    """After the centre that the values are about, and which points stay in front."""
    (points, pixels), weights = given.data, given.weights
    assert weights is not None
    start, centre, must_be_in_front = start_of(residuals, settings, given, pose)
    is_valid = ((weights > 0).sum(-1) >= 3) & (weights >= 0).all(-1)
    start = chosen_by_problem(is_valid & (given.scale[:, 0] > 0), start, math.nan)
    given = given._replace(data=(points - centre, pixels, must_be_in_front))
    return (
        centre,
        must_be_in_front,
        *minima(residuals, settings, with_weights_in_rows(given), start),
    )


def _posed(static: tuple[RowLoss, Settings], arrays: dict[str, Array]) -> Fit[Array, Array]:
    (loss, settings), count = static, len(arrays["points"])
    residuals = Reprojection(UNKNOWNS, loss)
    points, pixels, weights = _without_absent(
        arrays["points"], arrays["pixels"], arrays["weights"]
    )
    if xp.fuses(points):
        points, pixels, weights = map(_padded, (points, pixels, weights))
    identity = spread(xp.constant((1, 0, 0, 0, 0, 0, 0), points), (count, 7))
    if not count:
        return no_problems(identity, identity)
    given = Inputs(
        (points, pixels), spread(arrays["loss_scale"], (count, 1)), None, weights
    )
    centre, must_be_in_front, found, minimum = residuals.as_constants(
        _minima, settings, given, arrays.get("start")
    )
    given = given._replace(data=(points - centre, pixels, must_be_in_front))
    found = finished(residuals, given, found, minimum)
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
    Nor has a pose that the points leave open, so `unique` is the same.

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
