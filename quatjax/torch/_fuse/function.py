"""The decorator, and the function that it makes."""

import contextlib
import functools
import inspect
import operator
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from quatjax.torch._fuse import as_written, compiled
from quatjax.torch._fuse.cache import Traces
from quatjax.torch._fuse.signature import argument_count

Function = TypeVar("Function", bound=Callable[..., Any])
_ARRAYS = Tensor, np.ndarray, np.generic, int, float


class fuse:
    """A decorator that makes one compiled loop of a function of one element.

    The function is ordinary PyTorch and quatjax. The result takes batches, whose leading
    axes broadcast, and has every derivative. An element that is masked afterwards adds
    nothing to a gradient, even if it is NaN. See `docs/fuse.md`.

    `signature` gives the shape of one element of each positional argument, as in
    `numpy.vectorize`: `"(7),(n,3),()"`. A letter is a size that is read from the call.
    Keyword arguments are options. A tensor that the function closes over is read at each
    call, and gets its gradient. A branch on a value, or an operator that has no loop, is a
    `RuntimeError` that names the line.

    Examples:
        >>> @qt.fuse("(7),(3),(2)")
        ... def error(pose, point, pixel):
        ...     seen = qt.se3.apply(pose, point)
        ...     return (seen[:2] / seen[2] - pixel).square().sum()
        >>> error(qt.se3.identity(), [[1.0, 0, 1], [0, 1, 2]], torch.zeros(2))
        tensor([1.0000, 0.2500])
    """

    def __init__(self, signature: str) -> None:
        if not isinstance(signature, str):
            raise TypeError(
                'fuse: `signature` must be a string, as in `@qt.fuse("(7),(3)")`, got '
                f"{signature!r:.100}"
            )
        self._text, self._count = signature, argument_count(signature)

    def __call__(self, function: Function) -> Function:
        if not callable(function):
            raise TypeError(f"fuse: it must decorate a function, got {function!r:.100}")
        fused: Any = Fused(self, function)
        if not torch.compiler.is_dynamo_compiling():
            functools.update_wrapper(fused, function, updated=())
            if inspect.isfunction(function) and not _can_be_imported(function):
                fused = fused.as_function()
        return cast(Function, fused)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, fuse) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __reduce__(self) -> Any:
        return fuse, (self._text,)


def _may_be_self(x: Any) -> bool:
    return not (isinstance(x, _ARRAYS) or type(x) in (list, tuple))


def _can_be_imported(function: Callable[..., Any]) -> bool:
    found: Any = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is function


class Fused:
    """A fused function as an object, which is pickled and copied along with its function.

    That is not needed where it takes its function's name, or where that has none.
    """

    def __init__(self, decorator: fuse, function: Callable[..., Any]) -> None:
        self._fused_by, self.__wrapped__ = decorator, function
        label = getattr(function, "__name__", "fuse")
        self._traces = Traces(label, decorator._text, function)

    def __repr__(self) -> str:
        return f"fuse({self._fused_by._text!r})({self.__wrapped__!r})"

    def __reduce__(self) -> Any:
        return operator.call, (self._fused_by, self.__wrapped__)

    def as_function(self) -> Callable[..., Any]:
        """A plain one, as PyTorch's compilers need it for a method."""

        def fused(*args: Any, **options: Any) -> Any:
            return self(*args, **options)

        # `torch.compile` keeps a limited number of graphs for each code object.
        fused.__code__ = fused.__code__.replace()
        vars(fused)["_fused_by"] = self._fused_by
        return functools.update_wrapper(fused, self.__wrapped__, updated=())

    def __set_name__(self, kind: type, name: str) -> None:
        setattr(kind, name, self.as_function())

    def __get__(self, owner: Any, _kind: Any = None) -> Any:
        """For one that is given to a class later."""
        return self if owner is None else functools.partial(self, owner)

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        text, count, owner = self._fused_by._text, self._fused_by._count, args[:0]
        if len(args) == count + 1 and _may_be_self(args[0]):
            owner, args = args[:1], args[1:]
        if len(args) != count:
            raise TypeError(
                f"{self._traces.label}: the signature {text!r} takes {count} positional "
                f"argument{'s' * (count > 1)}, got {len(args)}; keywords are options"
            )
        if torch.compiler.is_dynamo_compiling():
            return compiled.traced_by_dynamo(self._traces, owner, args, options)
        if as_written.is_wanted.get():
            with contextlib.suppress(RuntimeError):
                function = functools.partial(self.__wrapped__, *owner, **options)
                return as_written.mapped(function, text, args)
        return self._traces.call(owner, args, options)
