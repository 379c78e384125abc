"""The public functions of a pose graph."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._backends import xp
from quatjax._backends.jax_host import through_host
from quatjax._ground.coordinates import warn_if_narrowed
from quatjax._ground.host import require_rows, warn
from quatjax._ground.inputs import POSE, Argument, ArrayLike, as_array, checked_batch
from quatjax._ground.results import AnyArray
from quatjax._groups import Pose
from quatjax.least_squares._arguments import mask, require_loss
from quatjax.least_squares._checks import checked_settings
from quatjax.least_squares._implicit import by_factorising, differentiable, outcome_like
from quatjax.least_squares._loop.graduation import Outcome
from quatjax.least_squares._losses import Loss
from quatjax.least_squares._problem import Problem, on_device, working_type
from quatjax.least_squares._result import Stop
from quatjax.least_squares._routes import covariance_of, total_cost
from quatjax.posegraph._chordal import chordal_poses
from quatjax.posegraph._edges import POSES, as_problem, prepared
from quatjax.posegraph._graph import PoseGraph, checked_graph
from quatjax.posegraph._information import Spectrum, clipped
from quatjax.posegraph._solution import Solution
from quatjax.posegraph._starts import CALIBRATED_SCALE, minimum

_SOLVE = "posegraph.solve"


def _checked_loss(
    function: str, graph: PoseGraph, loss: Loss, scale: Any, trusted: Any
) -> tuple[Any, Any]:
    if scale is None:
        scale = CALIBRATED_SCALE if loss == "truncated" else 1.0
    require_loss(function, loss, scale)
    if trusted is not None:
        trusted = mask(function, "trusted", trusted, len(graph.edges))
    return scale if xp.is_traced(scale) else np.float64(scale), trusted


def _on_device(function: str, problem: Problem) -> Problem:
    dtype = working_type(problem)
    warn_if_narrowed(function, dtype, {POSES: (problem.values[POSES], POSE.place)})
    placed: Problem = on_device(problem, dtype)
    return placed


def cost(
    graph: PoseGraph,
    poses: ArrayLike | Pose | None = None,
    *,
    loss: Loss = None,
    loss_scale: float | None = None,
    trusted: ArrayLike | None = None,
) -> Array:
    """`½ Σ rᵀ Ω r` with `r = se3.log(Z⁻¹ Xᵢ⁻¹ Xⱼ)`, for `(N, 7)` poses or the graph's own.

    It is differentiable, runs in JAX's current precision, and uses Ω as it is. The options
    are as for `solve`, but the truncated loss needs its `loss_scale` given.

    Examples:
        >>> step = qj.se3.exp([[2, 0, 0, 0, 0, 0]])
        >>> graph = qj.posegraph.PoseGraph(
        ...     [0, 1], qj.se3.identity(2), [[0, 1]], step, [np.eye(6)], [True, False]
        ... )
        >>> print(qj.posegraph.cost(graph, graph.poses))
        2.0
    """
    name = "posegraph.cost"
    graph = checked_graph(name, graph, poses)
    if loss_scale is None and loss == "truncated":
        raise ValueError(
            f"{name}: the truncated loss needs a `loss_scale`, such as a solution's"
        )
    problem = as_problem(
        graph, loss, *_checked_loss(name, graph, loss, loss_scale, trusted)
    )
    result: Array = total_cost(_on_device(name, problem))
    return result


def initialize(graph: PoseGraph) -> AnyArray:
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
    name = "posegraph.initialize"
    graph = checked_graph(name, graph)

    def run(graph: PoseGraph) -> AnyArray:
        return chordal_poses(prepared(name, graph)[0])

    if not xp.is_traced(graph):
        return run(graph)
    poses: Array = through_host(
        run, _on_device(name, as_problem(graph)).values[POSES], graph
    )
    return poses


def _in_a_trace(
    run: Callable[..., Any],
    graph: PoseGraph,
    loss: Loss,
    scale: Any,
    trusted: Any,
    finds_scale: bool,
) -> tuple[Outcome, Array]:
    """The outcome of `run` on the host, with its derivatives; and the loss's scale."""
    problem = _on_device(_SOLVE, as_problem(graph, loss, scale, trusted))
    outcome, information = outcome_like(problem), problem.terms[0].metric
    shape = jax.ShapeDtypeStruct(information.shape[:2], information.dtype)
    like = outcome, outcome.cost, problem.fixed, Spectrum(shape, information)
    found, found_scale, held, spectrum = through_host(run, like, graph, scale, trusted)
    scale = found_scale if finds_scale else jnp.asarray(scale, found_scale.dtype)
    problem = dataclasses.replace(problem, fixed=held).with_terms(
        metric=[clipped(information, spectrum)], scale=[jnp.full(len(information), scale)]
    )
    return differentiable(by_factorising, problem, found), scale


def solve(
    graph: PoseGraph,
    poses: ArrayLike | Pose | None = None,
    *,
    loss: Loss = None,
    loss_scale: float | None = None,
    trusted: ArrayLike | None = None,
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
            `initialize(graph)` and, with a loss, the chain of odometry. For the truncated
            loss it is where the trusted edges alone put the poses.
        loss: `"huber"`, `"cauchy"` or `"truncated"`, on each edge's `√(rᵀ Ω r)`. Use
            `"truncated"` if loop closures may be false.
        loss_scale: Where that loss leaves the square. The default is 1, or for the
            truncated loss one that is found from the data, and counts as a constant.
        trusted: An `(E,)` mask of the edges that get no loss. For the truncated loss the
            default is those between consecutive rows.
        max_iterations: The most steps to try.
        tolerance: It has converged when a full step's predicted reduction is below this
            times the cost.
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
    graph = checked_graph(_SOLVE, graph, poses)
    scale, trusted = _checked_loss(_SOLVE, graph, loss, loss_scale, trusted)
    settings = checked_settings(_SOLVE, max_iterations, tolerance, progress)
    has_start, finds_scale = poses is not None, loss == "truncated" and loss_scale is None

    def run(graph: PoseGraph, scale: Any, trusted: Any) -> Any:
        require_loss(_SOLVE, loss, scale)
        problem, spectrum = prepared(_SOLVE, graph, loss, scale, trusted)
        if count := np.count_nonzero(spectrum.values[:, 0] < 0):
            warn(
                f"{_SOLVE}: {count} of {len(graph.edges)} information matrices have "
                "negative eigenvalues, which are set to zero"
            )
        found = minimum(problem, settings, has_start, float(scale), finds_scale)
        return *found, problem.fixed, spectrum

    if xp.is_traced((graph, scale, trusted)):
        outcome, scale = _in_a_trace(run, graph, loss, scale, trusted, finds_scale)
    else:
        outcome, scale, *_ = run(graph, scale, trusted)
        outcome = outcome.with_python_scalars()
    values, cost, iterations, stop, (weights,) = outcome
    solution = Solution(values[POSES], cost, iterations, stop == Stop.CONVERGED.value)
    return solution._with(weights, scale) if loss else solution._with(edges=len(weights))


def covariance(
    graph: PoseGraph,
    poses: ArrayLike | Pose,
    rows: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
) -> AnyArray:
    """The marginal covariances `(K, 6, 6)` of some rows of `poses`, or of all.

    They are as from `least_squares.covariance`: per step of `se3.retract`, translation
    first, and zero for the poses that `solve` holds. After a solve with a loss, pass its
    `(E,)` weights.

    Examples:
        >>> step = qj.se3.exp([[2, 0, 0, 0, 0, 0]])
        >>> graph = qj.posegraph.PoseGraph(
        ...     [0, 1], qj.se3.identity(2), [[0, 1]], step, [4 * np.eye(6)], [True, False]
        ... )
        >>> poses = qj.posegraph.solve(graph).poses
        >>> print(qj.posegraph.covariance(graph, poses)[:, 0, 0])
        [0.   0.25]
    """
    name = "posegraph.covariance"
    graph = checked_graph(name, graph, poses)
    if weights is not None:
        weights = as_array(name, "weights", weights)
        checked_batch(name, "weights", weights, Argument((len(graph.edges),), "single"), {})

    def build(given: tuple[PoseGraph, Any]) -> Problem:
        graph, weights = given
        if weights is not None:
            weights = np.asarray(weights, float)
            require_rows(
                name,
                "weights",
                np.isfinite(weights) & (weights >= 0),
                "finite and from 0 up",
            )
        return prepared(name, graph)[0].with_terms(frozen=[weights])

    return covariance_of(name, build, (graph, weights), POSES, rows, as_problem(graph))
