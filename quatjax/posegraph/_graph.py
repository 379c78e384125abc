"""The pose graph and its cost."""

import dataclasses
import numbers
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._backends import xp
from quatjax._backends.jax_export import serializable
from quatjax._ground.components import dot, times
from quatjax._ground.coordinates import warn_if_narrowed
from quatjax._ground.host import require_poses, require_rows
from quatjax._ground.inputs import (
    POSE,
    Argument,
    ArrayLike,
    as_array,
    checked_batch,
    require_option,
)
from quatjax._ground.layout import split, split_matrix
from quatjax._groups import Pose
from quatjax._maps.action import turned
from quatjax._maps.algebra import body_tangent
from quatjax._maps.rigid import (
    Motion,
    join_pose,
    join_twist,
    relative_motion,
    screw_logarithm,
    split_pose,
    split_twist,
)

Loss: TypeAlias = Literal["huber", "cauchy"] | None

_FIELDS = {
    "poses": Argument(("N", 7), "single"),
    "ids": Argument(("N",), "single"),
    "fixed": Argument(("N",), "single"),
    "edges": Argument(("E", 2), "single"),
    "measurements": Argument(("E", 7), "single"),
    "information": Argument(("E", 6, 6), "single"),
}


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PoseGraph:
    """Poses, and measurements of where one lies in the frame of another. A pytree.

    Change a field with `dataclasses.replace`.

    Attributes:
        ids: `(N,)` integers, the poses' names in a file.
        poses: `(N, 7)`.
        edges: `(E, 2)` row numbers `i, j` of `poses`.
        measurements: `(E, 7)`, each of `Xᵢ⁻¹ Xⱼ`.
        information: `(E, 6, 6)` inverse covariances of twists, translation first.
        fixed: `(N,)` mask of the poses that `solve` must not move.
    """

    ids: Any
    poses: Any
    edges: Any
    measurements: Any
    information: Any
    fixed: Any


def checked_graph(function: str, graph: PoseGraph, poses: Any = None) -> PoseGraph:
    """`graph` with array fields of matching shapes, and with `poses` if they are given."""
    if not isinstance(graph, PoseGraph):
        raise TypeError(
            f"{function}: `graph` must be a PoseGraph, got {type(graph).__name__}"
        )
    given = {name: getattr(graph, name) for name in _FIELDS}
    if poses is not None:
        given["poses"] = poses
    if isinstance(given["poses"], Pose):
        given["poses"] = given["poses"].wxyz_xyz
    fields = {name: as_array(function, name, value) for name, value in given.items()}
    sizes = {"N": len(fields["ids"])} if fields["ids"].ndim else {}
    for name, rule in _FIELDS.items():
        checked_batch(function, name, fields[name], rule, sizes)
    for name in ("ids", "edges"):
        if fields[name].size and not jnp.issubdtype(fields[name].dtype, jnp.integer):
            raise TypeError(
                f"{function}: `{name}` must hold integers, got {fields[name].dtype}"
            )
    if not xp.is_traced(fields["edges"]):
        edges = fields["edges"] = np.asarray(fields["edges"], np.int64)
        outside = (edges < 0) | (edges >= sizes["N"])
        if outside.any():
            raise ValueError(
                f"{function}: `edges` must hold row numbers below {sizes['N']}, got "
                f"{edges[outside][0]}"
            )
    return PoseGraph(**fields)


def require_finite(function: str, graph: PoseGraph) -> None:
    require_poses(function, "poses", graph.poses)
    require_poses(function, "measurements", graph.measurements)
    require_rows(function, "information", np.isfinite(graph.information).all((1, 2)))


def require_loss(function: str, loss: Loss, loss_scale: float) -> None:
    require_option(function, "loss", loss, (None, "huber", "cauchy"))
    if not isinstance(loss_scale, numbers.Real) or not 0 < loss_scale < np.inf:
        raise ValueError(
            f"{function}: `loss_scale` must be a positive number, got {loss_scale!r}"
        )


def residuals(start: ArrayLike, end: ArrayLike, measured: ArrayLike) -> Array:
    """log(Z⁻¹ Xᵢ⁻¹ Xⱼ) for each edge."""
    seen = relative_motion(split_pose(start), split_pose(end))
    return join_twist(screw_logarithm(relative_motion(split_pose(measured), seen)))


def nudged(poses: Array, steps: Array) -> Array:
    """`se3.retract` to first order, for unit poses.

    At a minimum all such charts have one Hessian, and this one is quick to compile.
    """
    (q, t), (shift, x) = split_pose(poses), split_twist(steps)
    return join_pose(Motion(q + body_tangent(q, x), t + turned(q, shift)))


def squared_norms(r: Array, information: Array) -> Array:
    """rᵀ Ω r for each edge."""
    parts = split(r)
    return dot(parts, times(split_matrix(information), parts))


def robust(square: Array, loss: Loss, scale: Array | float) -> Array:
    """ρ(rᵀ Ω r), which starts as rᵀ Ω r itself and grows more slowly past scale²."""
    if loss == "cauchy":
        return scale**2 * jnp.log1p(square / scale**2)
    if loss == "huber":
        far = square > scale**2
        return jnp.where(
            far, 2 * scale * jnp.sqrt(jnp.where(far, square, 1)) - scale**2, square
        )
    return square


def _total_cost(graph: PoseGraph, loss: Loss, scale: float) -> Array:
    """The cost of a graph whose float fields are JAX arrays of one type."""
    ends = (
        graph.poses.at[graph.edges[:, k]].get(mode="fill", wrap_negative_indices=False)
        for k in (0, 1)
    )
    r = residuals(next(ends), next(ends), graph.measurements)
    return 0.5 * robust(squared_norms(r, graph.information), loss, scale).sum()


jitted_cost = jax.jit(_total_cost, static_argnums=(1, 2))


def on_device(function: str, graph: PoseGraph) -> PoseGraph:
    """`graph` with JAX arrays of one float type, and without its 64-bit ids."""
    floats = graph.poses, graph.measurements, graph.information
    dtype = xp.working_dtype(xp.common_dtype(floats))
    warn_if_narrowed(function, dtype, {"poses": (graph.poses, POSE.place)})
    poses, measurements, information = (jnp.asarray(x, dtype) for x in floats)
    edges = jnp.asarray(graph.edges, jnp.int32)
    return PoseGraph(None, poses, edges, measurements, information, None)


def cost(
    graph: PoseGraph,
    poses: ArrayLike | Pose | None = None,
    *,
    loss: Loss = None,
    loss_scale: float = 1.0,
) -> Array:
    """`½ Σ rᵀ Ω r` with `r = se3.log(Z⁻¹ Xᵢ⁻¹ Xⱼ)`, for `(N, 7)` poses or the graph's own.

    It is differentiable, runs in JAX's current precision, and uses Ω as it is. `loss`
    and `loss_scale` are as for `solve`.

    Examples:
        >>> step = qj.se3.exp([[2, 0, 0, 0, 0, 0]])
        >>> graph = qj.posegraph.PoseGraph(
        ...     [0, 1], qj.se3.identity(2), [[0, 1]], step, [np.eye(6)], [True, False]
        ... )
        >>> print(qj.posegraph.cost(graph, graph.poses))
        2.0
    """
    require_loss("posegraph.cost", loss, loss_scale)
    checked = on_device("posegraph.cost", checked_graph("posegraph.cost", graph, poses))
    result: Array = jitted_cost(checked, loss, loss_scale)
    return result
