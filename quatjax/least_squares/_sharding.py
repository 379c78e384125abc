"""Running a function of a problem whose terms may be sharded over several devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec, auto_axes


def _meshes(tree: Any) -> list[Any]:
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    meshes = [jax.typeof(x).sharding.mesh for x in arrays]
    return [mesh for mesh in meshes if mesh.size > 1]


def is_sharded(tree: Any) -> bool:
    return bool(_meshes(tree))


def with_automatic_sharding(function: Callable[..., Any]) -> Callable[..., Any]:
    """For use under `jit`. On an explicit mesh each gather would need a sharding."""

    @functools.wraps(function)
    def placed(*args: Any) -> Any:
        for mesh in _meshes(args):
            if AxisType.Explicit in mesh.axis_types:
                with jax.sharding.use_abstract_mesh(mesh):
                    return auto_axes(
                        function, out_sharding=NamedSharding(mesh, PartitionSpec())
                    )(*args)
        return function(*args)

    return placed
