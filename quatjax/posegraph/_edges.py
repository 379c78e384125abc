"""A graph's edges as a term for least squares, with closed-form Jacobians."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array
from scipy.sparse.csgraph import connected_components

from quatjax import se3
from quatjax._backends import xp
from quatjax._backends.jax_host import widened
from quatjax._groups import Pose
from quatjax._maps.se3 import join_pose, relative_motion, split_pose
from quatjax.least_squares._arguments import repeated
from quatjax.least_squares._losses import Loss
from quatjax.least_squares._problem import Problem, ResidualFunction, Residuals, Space
from quatjax.posegraph._graph import PoseGraph, checked_graph, require_finite
from quatjax.posegraph._information import Spectrum, semidefinite

POSES = "poses"


def _relative(a: Array, b: Array) -> Array:
    """a⁻¹ b. Stored, its second derivatives compile in a quarter of the time."""
    motion: Array = xp.stored(join_pose(relative_motion(split_pose(a), split_pose(b))))
    return motion


def _residual(start: Pose, end: Pose, measured: Array) -> Array:
    """log(Z⁻¹ Xᵢ⁻¹ Xⱼ)."""
    return se3.log(_relative(measured, _relative(start.wxyz_xyz, end.wxyz_xyz)))


def _linearized(start: Array, end: Array, measured: Array) -> tuple[Array, Array]:
    """A step at the start acts as minus Ad(Xⱼ⁻¹ Xᵢ) times it would at the end."""
    r = _residual(Pose(start), Pose(end), measured)
    at_end = se3.jacobian(r, inverse=True)
    back = se3.adjoint(_relative(end, start))
    at_start = -sum(at_end[:, :, k, None] * back[:, None, k] for k in range(6))  # it fuses
    return r, jnp.concatenate([at_start, at_end], -1)


_SPACE = Space(Pose, 6)
_FUNCTION = ResidualFunction(_residual, (_SPACE, _SPACE), _linearized)


def odometry(edges: Any) -> Any:
    """The mask of the edges between consecutive rows."""
    return abs(edges[:, 0] - edges[:, 1]) == 1


def as_problem(
    graph: PoseGraph, loss: Loss = None, scale: Any = 1.0, trusted: Any = None
) -> Problem:
    """With the graph's arrays as they are."""
    poses, measurements, information = (
        x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        for x in (graph.poses, graph.measurements, graph.information)
    )
    if trusted is None and loss == "truncated":
        trusted = odometry(graph.edges)
    rows, scales = (graph.edges[:, 0], graph.edges[:, 1]), repeated(scale, len(graph.edges))
    term = Residuals(
        _FUNCTION, (POSES, POSES), rows, (measurements,), loss, scales, information, trusted
    )
    return Problem(
        {POSES: _SPACE}, {POSES: poses}, {POSES: graph.fixed.astype(bool)}, (term,)
    )


def connected_parts(edges: Any, count: int) -> Any:
    links = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (count, count))
    return connected_components(links, directed=False)[1]


def _held(edges: Any, fixed: Any) -> Any:
    """The fixed poses, and the first pose of each connected part that has none."""
    parts = connected_parts(edges, len(fixed))
    labels, firsts = np.unique(parts, return_index=True)
    held = np.array(fixed, bool)
    held[firsts[~np.isin(labels, parts[held])]] = True
    return held


def prepared(function: str, graph: PoseGraph, *loss: Any) -> tuple[Problem, Spectrum]:
    """`as_problem` on the host, with clipped information and the gauge held."""
    graph = widened(checked_graph(function, graph))
    require_finite(function, graph)
    information, spectrum = semidefinite(graph.information.astype(float, copy=False))
    held = _held(graph.edges[information.any((1, 2))], graph.fixed)
    return as_problem(
        dataclasses.replace(graph, information=information, fixed=held), *loss
    ), spectrum
