"""A whole solve on the host: the choice of a start, and of the truncated loss's scale."""

from typing import Any

import numpy as np

from quatjax._ground.host import Floats
from quatjax.least_squares._host.direct import Direct
from quatjax.least_squares._loop.graduation import Outcome, solved
from quatjax.least_squares._loop.levenberg import Settings
from quatjax.least_squares._problem import Problem, Residuals, Values
from quatjax.least_squares._result import Stop
from quatjax.posegraph._chordal import chordal_poses
from quatjax.posegraph._edges import POSES, odometry

CALIBRATED_SCALE = 4.1  # holds 99% of the residuals whose information is calibrated
_FEW, _MANY = 3.5, 25.0  # times the kept edges' median, between which the scale must lie
_FINEST_ANGLE = 1e-6  # radians; no sensor's error, but more than rounding's
_BEST = 0.02  # the fraction of the closures that is taken to be true, at the least
_MOST_ROUNDS = 12  # a bound on the time, should the scale not settle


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


def _typical(term: Residuals, squares: Floats, among: Any, quantile: float) -> float | None:
    """That quantile of the residuals' lengths, `among` some of the untrusted edges."""
    edges = among & ~term.trusted & term.metric.any((1, 2))
    if not edges.any():
        return None
    floor = min(_FINEST_ANGLE**2 * np.median(term.metric[edges].trace(0, 1, 2)), 1)
    return float(np.sqrt(max(np.quantile(squares[edges], quantile), floor)))


class _Growth:
    """The truncated loss, from the closures that fit best outwards.

    Where most closures are false, they would fold a graph that all pull on at once. So the
    first round hears only those that nearly fit. Those that it keeps then hold the graph in
    shape, while a wider round tries the rest.
    """

    def __init__(
        self, problem: Problem, settings: Settings, start: Values, scale: float
    ) -> None:
        self._problem, self._settings, self.scale = problem, settings, scale
        self._steps, self._term = 0, problem.terms[0]
        self.found = self._round(start, self._term.trusted, _BEST)

    def _round(self, start: Values, trusted: Any, quantile: float) -> Outcome:
        scales = np.full_like(self._term.scale, self.scale)
        self._model = Direct(self._problem.with_terms(scale=[scales], trusted=[trusted]))
        found = solved(
            self._model, start, self._settings._replace(quantile=quantile), self._steps
        )
        self._steps = found.iterations
        return found

    def rescaled(self) -> bool:
        """To the calibrated scale, or the nearest that suits the kept edges."""
        (squares,), (weights,) = self._model.squares(self.found.values), self.found.weights
        median = _typical(self._term, squares, weights > 0, 0.5)
        better = (
            min(max(CALIBRATED_SCALE, _FEW * median), _MANY * median)
            if median
            else self.scale
        )
        if 0.8 < better / self.scale < 1.25:
            return False
        self.scale = better
        self.found = self._round(self.found.values, self._term.trusted, _BEST)
        return True

    def widened(self) -> bool:
        """Whether a round with the kept edges trusted led to a lower cost."""
        old, kept = self.found, self.found.weights[0] > 0
        if kept.all():
            return False
        new = self._round(old.values, kept, 0.5)
        if (new.weights[0] > 0)[~kept].any():
            new = self._round(new.values, self._term.trusted, 0)
        is_better = new.stop == Stop.CONVERGED and new.cost < old.cost
        is_new = bool(is_better and (new.weights[0] != old.weights[0]).any())
        self.found = (new if is_new else old)._replace(iterations=self._steps)
        return is_new


def minimum(
    problem: Problem, settings: Settings, has_start: bool, scale: float, finds_scale: bool
) -> tuple[Outcome, float]:
    """The outcome, and the scale of the loss that it is for."""
    model, (term,) = Direct(problem), problem.terms
    start = model.at_unit_length(problem.values) if has_start else _best_start(model)
    if term.loss != "truncated":
        return solved(model, start, settings), scale
    # Too large a scale lets in false edges, which then hide it. So begin near the least.
    if finds_scale and (best := _typical(term, model.squares(start)[0], True, _BEST)):
        scale = min(_FEW * best, scale)
    growth = _Growth(problem, settings, start, scale)
    for _ in range(_MOST_ROUNDS):
        if growth.found.stop != Stop.CONVERGED:
            break
        is_rescaled = finds_scale and growth.rescaled()
        if not is_rescaled and not growth.widened():
            break
    return growth.found, growth.scale
