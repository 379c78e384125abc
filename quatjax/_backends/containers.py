"""Types that JAX must know as containers, in modules that must load without JAX."""

import importlib
import sys
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type[Any])

_waiting: list[type[Any]] = []


def known_to_jax(kind: Kind) -> Kind:
    """A named tuple, which `jax.export` can then store; any other class is static."""
    _waiting.append(kind)
    tell_jax()
    return kind


def tell_jax() -> None:
    """Register what is waiting, if the program has loaded JAX by now."""
    while _waiting and sys.modules.get("jax"):
        importlib.import_module("quatjax._backends.jax.export").register(_waiting.pop())
