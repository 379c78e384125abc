"""The decorator, and the way from a call of a fused function to its trace."""

import contextlib
import functools
import operator
import sys
import types
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.torch import eager, private
from quatjax._compiler.layouts import Shape
from quatjax.torch._calls import tracer_here
from quatjax.torch._fuse import compiled, signature
from quatjax.torch._fuse.closure import Closure, key_of
from quatjax.torch._fuse.trace import Trace
from quatjax.torch._fuse.tracer import Tracer

Function = TypeVar("Function", bound=Callable[..., Any])
Traces = dict[Any, tuple[tuple[Closure, Trace], ...]]
"""By the arguments' elements and the options; then one for each binding of the names."""

_MOST_KEYS, _MOST_BINDINGS = 64, 4
_ARRAYS = Tensor, np.ndarray, np.generic, list, tuple, int, float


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
        self._text, self._count = signature, _argument_count(signature)

    def __call__(self, function: Function) -> Function:
        if not callable(function):
            raise TypeError(f"fuse: it must decorate a function, got {function!r:.100}")
        return cast(Function, Fused(self, function))

    def __reduce__(self) -> Any:
        return fuse, (self._text,)


def _argument_count(text: Any) -> int:
    if not isinstance(text, str):
        raise TypeError(
            'fuse: `signature` must be a string, as in `@qt.fuse("(7),(3)")`, got '
            f"{text!r:.100}"
        )
    count: int = signature.argument_count(text)
    return count


class Fused:
    """A fused function. Like a plain one, it can be a method."""

    def __init__(self, decorator: fuse, function: Callable[..., Any]) -> None:
        self._decorator, self.__wrapped__ = decorator, function
        self._label: str = getattr(function, "__name__", "fuse")
        self._traces: Traces = {}
        self._of_owners: dict[int, Traces] = {}
        if not torch.compiler.is_dynamo_compiling():
            functools.update_wrapper(self, function, updated=())

    def __repr__(self) -> str:
        return f"fuse({self._decorator._text!r})({self.__wrapped__!r})"

    def __get__(self, owner: Any, _kind: Any = None) -> Any:
        if owner is None:
            return self
        if torch.compiler.is_dynamo_compiling():  # which cannot make a method
            return lambda *args, **options: self(owner, *args, **options)
        return types.MethodType(self, owner)

    def __reduce__(self) -> Any:
        """By name if it has taken its function's place, and never with its traces."""
        with contextlib.suppress(AttributeError, KeyError):
            name = vars(self)["__qualname__"]
            if operator.attrgetter(name)(sys.modules[self.__module__]) is self:
                return name
        return operator.call, (self._decorator, self.__wrapped__)

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        text, count, owner = self._decorator._text, self._decorator._count, args[:0]
        if len(args) == count + 1 and not isinstance(args[0], _ARRAYS):
            owner, args = args[:1], args[1:]
        if len(args) != count:
            raise TypeError(
                f"{self._label}: the signature {text!r} takes {count} positional "
                f"argument{'s' * (count > 1)}, got {len(args)}; keywords are options"
            )
        if torch.compiler.is_dynamo_compiling():
            function = self.__wrapped__
            return compiled.traced_by_dynamo(
                self._label, text, lambda *xs: function(*owner, *xs, **options), args
            )
        return _call(self, owner, args, options)

    def _traces_for(self, owner: Any) -> Traces:
        if id(owner) not in self._of_owners:
            try:
                weakref.finalize(owner, self._of_owners.pop, id(owner), None)
            except TypeError:  # its end cannot be seen, so nothing is kept for it
                return {}
        return self._of_owners.setdefault(id(owner), {})


def _new_trace(
    fused: Fused,
    roots: Sequence[Any],
    elements: Sequence[Shape],
    dtypes: Sequence[torch.dtype],
    dtype: torch.dtype,
) -> tuple[Tracer, Trace]:
    function, options, *owner = roots
    on_elements, working = (
        functools.partial(function, *owner, **options),
        eager.working_dtype(dtype),
    )
    failures = []
    for own in signature.stand_in_types(dtypes, elements, working):
        tracer, arguments = (
            Tracer(fused._label, working),
            list(zip(elements, own, strict=True)),
        )
        try:
            return tracer, Trace(tracer, on_elements, arguments, dtype)
        except (RuntimeError, IndexError, TypeError) as error:  # perhaps for an integer
            failures.append(error)
    raise failures[0]


def _found(
    fused: Fused,
    roots: Sequence[Any],
    names: Sequence[str],
    tensors: Sequence[Tensor],
    dtype: torch.dtype | None,
) -> tuple[Trace, list[Tensor]]:
    """The trace for these arguments, and the tensors that it closes over at present."""
    # A tracer's sizes may be symbols, which no cache can hold.
    check = signature.elements_of
    elements = (check.__wrapped__ if private.is_intercepted() else check)(
        fused._label, fused._decorator._text, names, *[x.shape for x in tensors]
    )
    dtypes, options = tuple([x.dtype for x in tensors]), roots[1]
    key = (
        elements,
        dtypes,
        dtype,
        torch.get_default_dtype(),
        key_of(options) if options else None,
    )
    traces = fused._traces_for(roots[2]) if len(roots) > 2 else fused._traces
    known = traces.get(key, ())
    for closure, trace in known:
        if (closed_over := closure.tensors_now(roots)) is not None:
            return trace, closed_over
    tracer, trace = _new_trace(
        fused, roots, elements, dtypes, dtype or eager.common_dtype(tensors)
    )
    closure = Closure(roots, tracer.closed_over, tracer.pinned)
    if closure.lasts:
        traces[key] = ((closure, trace), *known)[:_MOST_BINDINGS]
        for old in list(traces)[:-_MOST_KEYS]:
            traces.pop(old, None)
    return trace, tracer.closed_over


@torch.compiler.disable
def _call(fused: Fused, owner: Sequence[Any], args: Sequence[Any], options: Any) -> Any:
    if private.is_jit_tracing():  # it would warn of each check on a shape
        with warnings.catch_warnings(action="ignore", category=private.TracerWarning):
            return _run(fused, owner, args, options)
    return _run(fused, owner, args, options)


def _run(fused: Fused, owner: Sequence[Any], args: Sequence[Any], options: Any) -> Any:
    roots, label = (fused.__wrapped__, options, *owner), fused._label
    names = signature.names_of(fused.__wrapped__, len(args), len(owner))
    if eager.are_ready(args) and not any(x.is_complex() for x in args):
        tensors, (trace, closed_over) = args, _found(fused, roots, names, args, None)
    else:
        tensors = signature.as_tensors(label, names, args)
        trace, closed_over = _found(fused, roots, names, tensors, eager.common_dtype(args))
        if closed_over and not any(x.is_floating_point() for x in eager.tensors_in(args)):
            dtype = eager.common_dtype([*args, *closed_over])
            tensors = signature.as_tensors(label, names, args, closed_over)
            trace, closed_over = _found(fused, roots, names, tensors, dtype)
    if outer := tracer_here.get():
        return trace.run_inside(outer, [*tensors, *closed_over])
    return trace.run([*tensors, *closed_over])
