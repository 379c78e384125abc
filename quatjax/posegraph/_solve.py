"""The solver's entry points, and its choice of a start."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from quatjax._backends import xp
from quatjax._backends.jax_export import serializable
from quatjax._ground.host import Floats
from quatjax._ground.inputs import ArrayLike
from quatjax._groups import Pose
from quatjax.posegraph._chordal import chordal_poses
from quatjax.posegraph._graph import (
    Loss,
    PoseGraph,
    checked_graph,
    on_device,
    require_finite,
    require_loss,
)
from quatjax.posegraph._implicit import on_host, traced_minimum
from quatjax.posegraph._levenberg import minimized
from quatjax.posegraph._problem import Linearization, Problem


@serializable
class Solution(NamedTuple):
    """The result of `solve`: NumPy float64 and Python scalars, or arrays in a trace.

    Attributes:
        poses: `(N, 7)`.
        cost: The cost that was minimised, with its loss and its clipped information.
        iterations: The steps tried, rejected ones included.
        converged: Whether the poses are a local minimum to the tolerance.
    """

    poses: Any
    cost: Any
    iterations: Any
    converged: Any


def _best_start(problem: Problem) -> Linearization:
    starts = [problem.poses, chordal_poses(problem)]
    if problem.loss:
        # False loop closures fold the chordal start; odometry alone is free of them.
        odometry = np.abs(problem.edges[:, 0] - problem.edges[:, 1]) == 1
        starts.append(chordal_poses(problem, np.where(odometry, 1, 1e-12)))
    return min(map(problem.linearized, starts), key=lambda start: start.cost)


def initialize(graph: PoseGraph) -> Any:
    """`(N, 7)` poses by chordal relaxation, as NumPy float64 outside a trace.

    Of `graph.poses` only those that `solve` holds are read, and they are kept. The
    result is a start for an optimiser, and has derivative 0.

    Examples:
        >>> step = qj.se3.exp([[2, 0, 0, 0, 0, 0]])
        >>> graph = qj.posegraph.PoseGraph(
        ...     [0, 1], qj.se3.identity(2), [[0, 1]], step, [np.eye(6)], [True, False]
        ... )
        >>> print(qj.posegraph.initialize(graph)[1])
        [1. 0. 0. 0. 2. 0. 0.]
    """
    graph = checked_graph("posegraph.initialize", graph)
    if xp.is_traced(graph):
        like = on_device("posegraph.initialize", graph).poses
        return on_host(lambda g: chordal_poses(Problem(g)), like, graph)
    require_finite("posegraph.initialize", graph)
    return chordal_poses(Problem(graph))


def solve(
    graph: PoseGraph,
    poses: ArrayLike | Pose | None = None,
    *,
    loss: Loss = None,
    loss_scale: float = 1.0,
    max_iterations: int = 500,
    tolerance: float = 1e-10,
    progress: bool = False,
) -> Solution:
    """Minimise the cost by sparse Levenberg-Marquardt, on the CPU and in float64.

    Fixed poses stay as they start, and so does the first pose of each connected part
    that has none. Negative eigenvalues of the information matrices are set to zero, with
    one warning. The poses and the cost are differentiable in the measurements, the
    information and the held poses, provided that the solve converged.

    Args:
        graph: The problem.
        poses: The `(N, 7)` start. By default it is the best of the graph's own poses,
            `initialize(graph)` and, with a loss, the chain of odometry.
        loss: `"huber"` or `"cauchy"`, on each edge's `√(rᵀ Ω r)`.
        loss_scale: Where that loss leaves the square.
        max_iterations: The most steps to try.
        tolerance: It has converged when a full step promises less than this share of
            the cost.
        progress: Print a line for each step, to standard error.

    Examples:
        >>> steps = qj.se3.exp([[2, 0, 0, 0, 0, 0], [4, 0, 0, 0, 0, 0]])
        >>> graph = qj.posegraph.PoseGraph(
        ...     [0, 1], qj.se3.identity(2), [[0, 1]] * 2, steps, [np.eye(6)] * 2, [0, 0]
        ... )
        >>> solution = qj.posegraph.solve(graph)
        >>> print(solution.poses[1], solution.cost, solution.converged)
        [1. 0. 0. 0. 3. 0. 0.] 1.0 True
    """
    name = "posegraph.solve"
    graph = checked_graph(name, graph, poses)
    require_loss(name, loss, loss_scale)
    if not isinstance(max_iterations, numbers.Integral) or max_iterations < 0:
        raise ValueError(
            f"{name}: `max_iterations` must be an integer from 0 up, got {max_iterations!r}"
        )
    if not isinstance(tolerance, numbers.Real) or not tolerance >= 0:
        raise ValueError(
            f"{name}: `tolerance` must be a number from 0 up, got {tolerance!r}"
        )
    chooses_start = poses is None

    def run(graph: PoseGraph) -> tuple[Problem, tuple[Floats, float, int, bool]]:
        problem = Problem(graph, loss, loss_scale)
        problem.warn_if_indefinite()
        start = _best_start(problem) if chooses_start else problem.linearized(problem.poses)
        return problem, minimized(problem, start, max_iterations, tolerance, progress)

    if xp.is_traced(graph):
        return Solution(*traced_minimum(graph, loss, loss_scale, run))
    require_finite(name, graph)
    return Solution(*run(graph)[1])
