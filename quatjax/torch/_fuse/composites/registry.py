"""The table of composite operators."""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
COMPOSITES: dict[str, Callable[..., Any]] = {}
"""By the operator's name."""


def stands_for(*names: str) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        COMPOSITES.update(dict.fromkeys(names, function))
        return function

    return register
