"""Runs one of the library's functions on the PyTorch back end, in or outside a graph."""

import contextvars
import functools
import inspect
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch

from quatjax._backends import call_on
from quatjax._backends.torch import eager as on_torch
from quatjax._backends.torch import inductor as on_inductor
from quatjax._backends.torch.fusion.calls import fused
from quatjax._backends.torch.private import TracerWarning, is_for_inductor, is_jit_tracing

tracer_here: contextvars.ContextVar[Any] = contextvars.ContextVar(
    "quatjax_tracer", default=None
)
"""What is tracing a function for `fuse`, if anything is."""


def backend_now() -> ModuleType:
    return on_inductor if is_for_inductor() else on_torch


def named_as(
    function: Callable[..., Any], wrapper: Callable[..., Any]
) -> Callable[..., Any]:
    functools.update_wrapper(wrapper, function)
    # `make_fx` would follow `__wrapped__`, and demand the optional arguments too.
    vars(wrapper)["__signature__"] = inspect.signature(vars(wrapper).pop("__wrapped__"))
    return wrapper


def on_tensors(function: Callable[..., Any]) -> Callable[..., Any]:
    per_element = getattr(function, "per_element", None)

    def mirror(*args: Any, **kwargs: Any) -> Any:
        if tracer := tracer_here.get():
            return tracer.public_call(function, args, kwargs)
        # A short cut, for choosing a back end takes a tenth of a small fused call.
        if per_element and (result := fused(per_element, args, kwargs)) is not None:
            return result
        if is_jit_tracing():  # it would warn of each check on a shape
            with warnings.catch_warnings(action="ignore", category=TracerWarning):
                return call_on(on_torch, function, *args, **kwargs)
        return call_on(backend_now(), function, *args, **kwargs)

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
