"""The public functions of a pose graph."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax import least_squares
from quatjax._api.arguments import POSE, Argument, ArrayLike, as_array, checked_batch
from quatjax._api.coordinates import require_unrounded
from quatjax._api.host import require_rows
from quatjax._api.result_types import AnyArray
from quatjax._backends import xp
from quatjax._backends.jax.host import (
    on_host_in_64_bits,
    through_host,
    through_host_with_no_derivative,
    widened,
)
from quatjax._markers import Pose
from quatjax._solver.levenberg.state import checked_settings
from quatjax._solver.robust_losses import Loss
from quatjax._solver.row_checks import mask, require_in_range, require_loss, row_numbers
from quatjax.least_squares import Result, Term
from quatjax.posegraph._chordal import chordal_poses
from quatjax.posegraph._edges import (
    POSES,
    as_terms,
    marked,
    odometry,
    prepared,
    weighted,
    with_floats,
)
from quatjax.posegraph._graph import PoseGraph, checked_graph
from quatjax.posegraph._information import (
    Spectrum,
    clipped,
    semidefinite,
    spectrum_like,
    warn_if_clipped,
)
from quatjax.posegraph._solution import Solution
from quatjax.posegraph._starts import CALIBRATED_SCALE, minimum, poses_of

_SOLVE = "posegraph.solve"


def _checked_loss(
    function: str, graph: PoseGraph, loss: Loss, scale: Any, trusted: Any
) -> tuple[Any, Any]:
    if scale is None:
        scale = CALIBRATED_SCALE if loss == "truncated" else 1.0
    require_loss(function, loss, scale)
    if trusted is not None:
        trusted = mask(function, "trusted", trusted, (len(graph.edges),))
    elif loss == "truncated":
        trusted = odometry(graph.edges)
    return scale if xp.is_traced(scale) else np.float64(scale), trusted


def _given_loss(
    function: str, graph: PoseGraph, loss: Loss, scale: Any, trusted: Any
) -> tuple[Loss, Any, Any]:
    """Where no solve can find a scale."""
    if scale is None and loss == "truncated":
        raise ValueError(
            f"{function}: the truncated loss needs a `loss_scale`, such as a solution's"
        )
    return loss, *_checked_loss(function, graph, loss, scale, trusted)


def _working_type(graph: PoseGraph) -> Any:
    floats = graph.poses, graph.measurements, graph.information
    return xp.working_dtype(xp.common_dtype(floats))


def _narrowed_type(function: str, graph: PoseGraph) -> Any:
    """That of JAX's results, or an error if it is too narrow for the poses."""
    dtype = _working_type(graph)
    require_unrounded(function, dtype, {POSES: (graph.poses, POSE.place)})
    return dtype


def terms(
    graph: PoseGraph,
    name: str = POSES,
    *,
    loss: Loss = None,
    loss_scale: float | None = None,
    trusted: ArrayLike | None = None,
) -> list[Term]:
    """The edges as terms for `least_squares`, on a `Pose` variable of that name.

    As in `solve`, the information is made symmetric, and its negative eigenvalues are set
    to zero. The options are as for `cost`. The graph's `poses` and `fixed` are not read.

    Examples:
        >>> step = qj.se3.exp([[2, 0, 0, 0, 0, 0]])
        >>> graph = qj.posegraph.PoseGraph(
        ...     [0, 1], qj.se3.identity(2), [[0, 1]], step, [np.eye(6)], [True, False]
        ... )
        >>> last = qj.least_squares.prior("poses", [1], qj.Pose(graph.poses[1:]), np.eye(6))
        >>> terms, start = [*qj.posegraph.terms(graph), last], qj.Pose(graph.poses)
        >>> result = qj.least_squares.solve(terms, {"poses": start})
        >>> print(result.variables["poses"].wxyz_xyz[:, 4])
        [-2.  0.]
    """
    function = "posegraph.terms"
    graph = with_floats(checked_graph(function, graph))
    options, given = (
        _given_loss(function, graph, loss, loss_scale, trusted),
        graph.information,
    )

    def run(information: Any) -> tuple[AnyArray, Spectrum]:
        require_rows(function, "information", np.isfinite(information).all((1, 2)))
        found = semidefinite(widened(information))
        warn_if_clipped(function, found[1])
        return found

    if xp.is_traced(given):
        like = spectrum_like(given, given.dtype)
        information = clipped(given, through_host(lambda x: run(x)[1], like, given))
    else:
        information = run(given)[0].astype(given.dtype)
    return as_terms(dataclasses.replace(graph, information=information), *options, name)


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
    graph = with_floats(checked_graph(name, graph, poses))
    options = _given_loss(name, graph, loss, loss_scale, trusted)
    _narrowed_type(name, graph)
    symmetric = (graph.information + graph.information.mT) / 2
    edges = as_terms(dataclasses.replace(graph, information=symmetric), *options)
    return least_squares.cost(edges, {POSES: marked(graph.poses)})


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
    like = jax.ShapeDtypeStruct(graph.poses.shape, _narrowed_type(name, graph))
    poses: Array = through_host(run, like, graph)
    return poses


def _in_a_trace(
    run: Callable[..., Any],
    graph: PoseGraph,
    loss: Loss,
    scale: Any,
    trusted: Any,
    finds_scale: bool,
) -> tuple[Result, Array]:
    """The result of `run` on the host, with its derivatives; and the loss's scale."""
    dtype = _narrowed_type(_SOLVE, graph)
    poses, information = (jnp.asarray(x, dtype) for x in (graph.poses, graph.information))
    number, count, flag = (jax.ShapeDtypeStruct((), x) for x in (dtype, np.int32, bool))
    shapes: Any = (
        {POSES: marked(poses)},
        number,
        count,
        flag,
        (information[:, 0, 0],),
        count,
    )
    like = (
        Result(*shapes),
        number,
        graph.fixed.astype(bool),
        spectrum_like(information, dtype),
    )
    found, found_scale, held, spectrum = through_host(run, like, graph, scale, trusted)
    scale = found_scale if finds_scale else jnp.asarray(scale, dtype)
    graph = dataclasses.replace(graph, information=clipped(information, spectrum))
    variables = {POSES: marked(jnp.where(held[:, None], poses, poses_of(found)))}
    result = least_squares.with_derivatives(
        as_terms(graph, loss, scale, trusted),
        dataclasses.replace(found, variables=variables),
        fixed={POSES: held},
    )
    return result, scale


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
    information and the held poses; the derivative is NaN unless the solve converged.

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
    graph = with_floats(checked_graph(_SOLVE, graph, poses))
    scale, trusted = _checked_loss(_SOLVE, graph, loss, loss_scale, trusted)
    settings = checked_settings(_SOLVE, max_iterations, tolerance, progress)
    has_start, finds_scale = poses is not None, loss == "truncated" and loss_scale is None

    def run(graph: PoseGraph, scale: Any, trusted: Any) -> Any:
        require_loss(_SOLVE, loss, scale)
        graph, spectrum = prepared(_SOLVE, graph)
        warn_if_clipped(_SOLVE, spectrum)
        found = minimum(
            graph,
            settings,
            loss,
            float(scale),
            trusted,
            has_start=has_start,
            finds_scale=finds_scale,
        )
        return *found, graph.fixed, spectrum

    if xp.is_traced((graph, scale, trusted)):
        result, scale = _in_a_trace(run, graph, loss, scale, trusted, finds_scale)
    else:
        result, scale, *_ = run(graph, scale, trusted)
    (weights,) = result.weights
    solution = Solution(poses_of(result), result.cost, result.iterations, result.converged)
    return solution._with(weights, scale) if loss else solution._with(edges=len(weights))


def covariance(
    graph: PoseGraph,
    poses: ArrayLike | Pose,
    rows: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    joint: bool = False,
) -> AnyArray:
    """The marginal covariances `(K, 6, 6)` of some rows of `poses`, or of all.

    They are as from `least_squares.covariance`: per step of `se3.retract`, translation
    first, and zero for the poses that `solve` holds. After a solve with a loss, pass its
    `(E,)` weights. With `joint` the result is `(K, 6, K, 6)`.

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
    graph = with_floats(checked_graph(name, graph, poses))
    count = len(graph.poses)
    rows = np.arange(count) if rows is None else row_numbers(name, "rows", rows)
    require_in_range(name, POSES, rows, count)
    if weights is not None:
        weights = as_array(name, "weights", weights)
        checked_batch(name, "weights", weights, Argument((len(graph.edges),), "single"), {})

    def run(graph: PoseGraph, rows: Any, weights: Any) -> AnyArray:
        graph, _ = prepared(name, graph)
        if weights is not None:
            graph = weighted(name, graph, np.asarray(weights, float))
        variables, fixed = {POSES: marked(graph.poses)}, {POSES: graph.fixed}
        try:
            with on_host_in_64_bits():
                return least_squares.covariance(
                    as_terms(graph), variables, POSES, rows, fixed=fixed, joint=joint
                )
        except ValueError as error:
            raise ValueError(str(error).replace("least_squares", "posegraph")) from None

    if not xp.is_traced((graph, rows, weights)):
        return run(graph, rows, weights)
    shape = (len(rows), 6) * 2 if joint else (len(rows), 6, 6)
    like = jax.ShapeDtypeStruct(shape, _working_type(graph))
    blocks: Array = through_host_with_no_derivative(name, run, like, graph, rows, weights)
    return blocks
