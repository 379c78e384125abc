"""The names under which `jax.export` stores our containers. They must never change."""

from typing import Any, TypeVar

from jax import export, tree_util

Kind = TypeVar("Kind", bound=type[Any])


def serializable(kind: Kind) -> Kind:
    name = f"quatjax.{kind.__name__}"
    if issubclass(kind, tuple):
        export.register_namedtuple_serialization(kind, serialized_name=name)
    else:
        export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _: None if hasattr(kind, "tree_unflatten") else (),
        )
    return kind


def register(kind: type[Any]) -> None:
    """As `containers.known_to_jax` describes."""
    if issubclass(kind, tuple):
        serializable(kind)
        return
    tree_util.register_static(kind)
    export.register_pytree_node_serialization(
        kind,
        serialized_name=f"quatjax.{kind.__name__}",
        serialize_auxdata=lambda x: x.__getstate__().encode(),
        deserialize_auxdata=lambda data: kind(data.decode()),
    )
