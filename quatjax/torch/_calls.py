"""Runs one of the library's functions on the PyTorch back end, in or outside a graph."""

import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from quatjax._backends import call_on, on_torch
from quatjax._backends.torch_private import is_intercepted


def _variant(**changes: Any) -> ModuleType:
    backend = ModuleType(on_torch.__name__)
    vars(backend).update(vars(on_torch), **changes)
    return backend


_FOR_LARGE_BATCHES = _variant(PACKS=False, LOOPS_ARE_CHEAP=True)
_FOR_INDUCTOR = _variant(PACKS=False, RESHAPES_MATRICES=True)
_LARGE = 16_384  # numbers in one argument; about where the two forms take equal time


def _backend_for(args: tuple[Any, ...]) -> ModuleType:
    """Packed vectors need the fewest operators, and separate components the least work."""
    if is_intercepted():
        fuses = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
        return _FOR_INDUCTOR if fuses else on_torch
    for x in args:
        if isinstance(x, Tensor) and x.is_cpu and x.numel() > _LARGE:
            return _FOR_LARGE_BATCHES
    return on_torch


def named_as(
    function: Callable[..., Any], wrapper: Callable[..., Any]
) -> Callable[..., Any]:
    functools.update_wrapper(wrapper, function)
    # `make_fx` would follow `__wrapped__`, and demand the optional arguments too.
    vars(wrapper)["__signature__"] = inspect.signature(vars(wrapper).pop("__wrapped__"))
    return wrapper


def on_tensors(function: Callable[..., Any]) -> Callable[..., Any]:
    def mirror(*args: Any, **kwargs: Any) -> Any:
        return call_on(_backend_for(args), function, *args, **kwargs)

    return named_as(function, mirror)


def in_graphs(function: Callable[..., Any]) -> Callable[..., Any]:
    """`on_tensors`. `torch.compile` traces its operators, and need not read its Python."""
    allowed = torch.compiler.allow_in_graph(on_tensors(function))

    # `torch.compile(qt.slerp)` reads the outermost frame whatever it is, and keeps a
    # limited number of graphs for each code object.
    def public(*args: Any, **kwargs: Any) -> Any:
        return allowed(*args, **kwargs)

    public.__code__ = public.__code__.replace(co_name=function.__name__)
    return named_as(function, public)


def outside_graphs(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function whose argument, a generator or a curve, no graph can hold."""
    disabled: Callable[..., Any] = torch.compiler.disable(on_tensors(function))
    return disabled
