"""The pose graph, and the checks on it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from quatjax._api.arguments import Argument, as_array, checked_batch
from quatjax._api.host import require_poses, require_rows
from quatjax._api.result_types import AnyArray
from quatjax._backends import xp
from quatjax._backends.jax.export import serializable
from quatjax._markers import Pose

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

    ids: AnyArray
    poses: AnyArray
    edges: AnyArray
    measurements: AnyArray
    information: AnyArray
    fixed: AnyArray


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
    require_poses(function, "poses", np.asarray(graph.poses))
    require_poses(function, "measurements", np.asarray(graph.measurements))
    require_rows(function, "information", np.isfinite(graph.information).all((1, 2)))
