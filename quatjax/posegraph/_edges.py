"""A graph's edges as a term for least squares, and the poses that hold its gauge."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from quatjax._api.host import Floats, require_rows
from quatjax._backends import xp
from quatjax._backends.jax.host import widened
from quatjax._markers import Pose
from quatjax._solver.robust_losses import Loss
from quatjax.least_squares import Term, between
from quatjax.posegraph._graph import PoseGraph, checked_graph, require_finite
from quatjax.posegraph._information import Spectrum, semidefinite

POSES = "poses"


def marked(poses: Any) -> Pose:
    """With the array as it is. `Pose` would round float64 in JAX's 32-bit mode."""
    return Pose.tree_unflatten(None, [poses])


def with_floats(graph: PoseGraph) -> PoseGraph:
    names = [
        k
        for k in ("poses", "measurements", "information")
        if xp.kind(getattr(graph, k).dtype) != "float"
    ]
    return dataclasses.replace(graph, **{k: getattr(graph, k).astype(float) for k in names})


def odometry(edges: Any) -> Any:
    """The mask of the edges between consecutive rows."""
    return abs(edges[:, 0] - edges[:, 1]) == 1


def as_terms(
    graph: PoseGraph,
    loss: Loss = None,
    scale: Any = 1.0,
    trusted: Any = None,
    name: str = POSES,
) -> list[Term]:
    """With the graph's arrays as they are, so its information must be symmetric."""
    if trusted is not None:
        library: Any = jnp if xp.is_traced((trusted, scale)) else np
        scale = library.where(trusted, np.inf, scale)
    first, second = graph.edges.T
    steps = marked(graph.measurements)
    return [
        between(name, first, second, steps, graph.information, loss=loss, loss_scale=scale)
    ]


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


def prepared(function: str, graph: PoseGraph) -> tuple[PoseGraph, Spectrum]:
    """On the host, with clipped information, and with the gauge held by `fixed`."""
    graph = widened(with_floats(checked_graph(function, graph)))
    require_finite(function, graph)
    information, spectrum = semidefinite(graph.information)
    held = _held(graph.edges[information.any((1, 2))], graph.fixed)
    return dataclasses.replace(graph, information=information, fixed=held), spectrum


def weighted(function: str, graph: PoseGraph, weights: Floats) -> PoseGraph:
    """Without the edges of weight 0, which would only fill the factor."""
    is_good, kept = np.isfinite(weights) & (weights >= 0), weights > 0
    require_rows(function, "weights", is_good, "finite and from 0 up")
    return dataclasses.replace(
        graph,
        edges=graph.edges[kept],
        measurements=graph.measurements[kept],
        information=graph.information[kept] * weights[kept, None, None],
    )
