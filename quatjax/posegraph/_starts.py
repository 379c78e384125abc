"""A whole solve on the host: the choice of a start, and of a scale for the truncated loss."""

import numpy as np

from quatjax._ground.host import Floats
from quatjax.least_squares._direct import Direct
from quatjax.least_squares._graduation import Outcome, solved
from quatjax.least_squares._levenberg import Settings
from quatjax.least_squares._problem import Problem, Residuals, Values
from quatjax.least_squares._result import Stop
from quatjax.posegraph._chordal import chordal_poses
from quatjax.posegraph._edges import POSES, odometry

FIRST_SCALE = 4.1  # holds 99% of the residuals whose information is calibrated
_LEAST_MEDIANS, _MOST_MEDIANS = 2.5, 25.0
_FINEST_ANGLE = 1e-5  # radians; no sensor's error, but more than rounding's
_MOST_RUNS = 8


def _best_start(model: Direct) -> Values:
    problem, (term,) = model.problem, model.problem.terms
    starts = []
    if term.loss:
        # False loop closures fold the chordal start; odometry alone is free of them.
        trusted = odometry(np.stack(term.rows, 1)) if term.trusted is None else term.trusted
        starts.append({POSES: chordal_poses(problem, trusted)})
    if term.loss != "truncated":
        starts = [
            model.at_unit_length(problem.values),
            {POSES: chordal_poses(problem)},
            *starts,
        ]
    return min(starts, key=model.cost)


def _scale_from_data(term: Residuals, squares: Floats, weights: Floats) -> float | None:
    """The calibrated scale, brought within reach of the kept edges' median residual."""
    kept = (weights > 0) & ~term.trusted & term.metric.any((1, 2))
    if not kept.any():
        return None
    median = float(np.sqrt(np.median(squares[kept])))
    floor = _FINEST_ANGLE * float(np.sqrt(np.median(term.metric[kept].trace(0, 1, 2))))
    return max(
        float(np.clip(FIRST_SCALE, _LEAST_MEDIANS * median, _MOST_MEDIANS * median)),
        min(floor, FIRST_SCALE),
    )


def minimum(
    problem: Problem, settings: Settings, has_start: bool, scale: float, finds_scale: bool
) -> tuple[Outcome, float]:
    """The outcome, and the scale of the loss that it is for."""
    model = Direct(problem)
    start = model.at_unit_length(problem.values) if has_start else _best_start(model)
    found = solved(model, start, settings)
    for _ in range(_MOST_RUNS * finds_scale):
        better = _scale_from_data(
            problem.terms[0], *model.squares(found.values), *found.weights
        )
        if found.stop != Stop.CONVERGED or not better or 0.8 < better / scale < 1.25:
            break
        scale = better
        model = Direct(problem.with_terms(scale=[np.full(len(found.weights[0]), scale)]))
        found = solved(model, start, settings, found.iterations)
    return found, scale
