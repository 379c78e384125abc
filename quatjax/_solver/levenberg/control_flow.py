"""Loops and branches in Python, in JAX or over a batch, for code that is written once."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from quatjax._backends import Array

Tree = TypeVar("Tree")


class Namespace(Protocol):
    """`numpy`, `jax.numpy` or `torch`."""

    finfo: Any
    linalg: Any

    def __getattr__(self, name: str) -> Callable[..., Array]: ...


class ControlFlow(Protocol):
    """As in `jax.lax`."""

    @property
    def xp(self) -> Namespace: ...
    def map(self, function: Callable[[Array], Array], xs: Array, /) -> Array: ...
    def row(self, matrix: Array, index: Array, /) -> Array: ...

    def while_loop(
        self, goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree, /
    ) -> Tree: ...

    def cond(
        self, flag: Array | bool, yes: Callable[[], Tree], no: Callable[[], Tree], /
    ) -> Tree: ...

    def select(self, flag: Array, yes: Tree, no: Tree, /) -> Tree: ...

    def call(self, function: Callable[..., None], /, *arguments: Any) -> None:
        """A Python function, for its side effects."""
