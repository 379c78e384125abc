"""A whole solve on the host: the choice of a start, and of the truncated loss's scale."""

import dataclasses
from typing import Any

import numpy as np

from quatjax import least_squares
from quatjax._api.host import Floats
from quatjax._backends.jax.host import in_float64, on_host_in_64_bits
from quatjax._solver.levenberg.state import Settings
from quatjax._solver.robust_losses import Loss, robust
from quatjax.least_squares import Result
from quatjax.posegraph._chordal import chordal_poses
from quatjax.posegraph._edges import POSES, as_terms, marked, odometry
from quatjax.posegraph._graph import PoseGraph

CALIBRATED_SCALE = 4.1  # holds 99% of the residuals whose information is calibrated
_FEW, _MANY = 3.5, 25.0  # times the kept edges' median, between which the scale must lie
_FINEST_ANGLE = 1e-6  # radians; no sensor's error, but more than rounding's
_BEST = 0.02  # the fraction of the closures that is taken to be true, at the least
_MOST_ROUNDS = 12  # a bound on the time, should the scale not settle


def poses_of(result: Result) -> Any:
    return result.variables[POSES].wxyz_xyz


def _squares(graph: PoseGraph, poses: Floats) -> Floats:
    """Each edge's rᵀ Ω r."""
    (term,) = as_terms(dataclasses.replace(graph, information=np.eye(6)))
    ends = (marked(poses[rows]) for _, rows in term.variables)
    r = in_float64(term.residual, *ends, *term.data)
    squares: Floats = np.einsum(
        "mi,mi->m", r, np.einsum("mij,mj->mi", graph.information, r)
    )
    return np.maximum(squares, 0)


def _best_start(graph: PoseGraph, loss: Loss, scale: float, trusted: Any) -> Floats:
    def cost(poses: Floats) -> float:
        squares = _squares(graph, poses)
        costs = robust(squares, loss, scale, np)[0]
        return float(
            (costs if trusted is None else np.where(trusted, squares, costs)).sum()
        )

    if not loss:
        return min(np.asarray(graph.poses), chordal_poses(graph), key=cost)
    # False loop closures fold the chordal start; odometry alone is free of them.
    chain = chordal_poses(graph, odometry(graph.edges) if trusted is None else trusted)
    if loss == "truncated":
        return chain
    return min(np.asarray(graph.poses), chordal_poses(graph), chain, key=cost)


def _solved(
    graph: PoseGraph, start: Floats, settings: Settings, *loss: Any, inliers: float = 0.5
) -> Result:
    with on_host_in_64_bits():
        found = least_squares.solve(
            as_terms(graph, *loss),
            {POSES: marked(start)},
            fixed={POSES: graph.fixed},
            max_iterations=settings.max_iterations,
            tolerance=float(settings.tolerance),
            progress=settings.progress,
            damping=0,
            inliers=inliers,
        )
    return dataclasses.replace(found, variables={POSES: marked(np.array(poses_of(found)))})


class _Growth:
    """The truncated loss, from the closures that fit best outwards.

    Where most closures are false, they would fold a graph that all pull on at once. So the
    first round hears only those that nearly fit. Those that it keeps then hold the graph in
    shape, while a wider round tries the rest.
    """

    def __init__(
        self, graph: PoseGraph, settings: Settings, trusted: Any, scale: float
    ) -> None:
        self._graph, self._settings, self._trusted = graph, settings, trusted
        self._steps, self.scale = 0, scale

    def _round(self, start: Floats, trusted: Any, inliers: float) -> Result:
        left = self._settings._replace(
            max_iterations=self._settings.max_iterations - self._steps
        )
        found = _solved(
            self._graph, start, left, "truncated", self.scale, trusted, inliers=inliers
        )
        self._steps += int(found.iterations)
        return found

    def _typical(self, poses: Floats, among: Any, quantile: float) -> float | None:
        """That quantile of the residuals' lengths, `among` some of the untrusted edges."""
        information = np.asarray(self._graph.information)
        edges = among & ~self._trusted & information.any((1, 2))
        if not edges.any():
            return None
        floor = min(_FINEST_ANGLE**2 * np.median(information[edges].trace(0, 1, 2)), 1)
        square = np.quantile(_squares(self._graph, poses)[edges], quantile)
        return float(np.sqrt(max(square, floor)))

    def _rescaled(self, old: Result) -> Result | None:
        """To the calibrated scale, or the nearest that suits the kept edges."""
        median = self._typical(poses_of(old), old.weights[0] > 0, 0.5)
        if not median:
            return None
        better = min(max(CALIBRATED_SCALE, _FEW * median), _MANY * median)
        if 0.8 < better / self.scale < 1.25:
            return None
        self.scale = better
        return self._round(poses_of(old), self._trusted, _BEST)

    def _widened(self, old: Result) -> Result | None:
        """After a round with the kept edges trusted, if that led to a lower cost."""
        kept = old.weights[0] > 0
        if kept.all():
            return None
        new = self._round(poses_of(old), kept, 0.5)
        if (new.weights[0] > 0)[~kept].any():
            new = self._round(poses_of(new), self._trusted, 0)
        is_better = new.converged and new.cost < old.cost
        return new if is_better and (new.weights[0] != old.weights[0]).any() else None

    def grown(self, start: Floats, finds_scale: bool) -> Result:
        # Too large a scale lets in false edges, which then hide it. So begin small.
        if finds_scale and (best := self._typical(start, True, _BEST)):
            self.scale = min(_FEW * best, self.scale)
        found = self._round(start, self._trusted, _BEST)
        for _ in range(_MOST_ROUNDS):
            if not found.converged:
                break
            new = (self._rescaled(found) if finds_scale else None) or self._widened(found)
            if new is None:
                break
            found = new
        return dataclasses.replace(found, iterations=self._steps)


def minimum(
    graph: PoseGraph,
    settings: Settings,
    loss: Loss,
    scale: float,
    trusted: Any,
    *,
    has_start: bool,
    finds_scale: bool,
) -> tuple[Result, float]:
    """For a `prepared` graph: the result, and the scale of the loss that it is for."""
    start = (
        np.asarray(graph.poses) if has_start else _best_start(graph, loss, scale, trusted)
    )
    if loss != "truncated":
        return _solved(graph, start, settings, loss, scale, trusted), scale
    growth = _Growth(graph, settings, trusted, scale)
    return growth.grown(start, finds_scale), growth.scale
