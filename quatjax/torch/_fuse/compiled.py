"""A fused function under `torch.compile`.

Dynamo reads the function's Python on one element, so it guards what that reads and finds
the tensors that it closes over. Its graph of the function is then fused in the usual way.
"""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx

from quatjax._backends.torch import eager
from quatjax._backends.torch.private import pytree, through_subgraph
from quatjax._compiler.layouts import Shape
from quatjax.torch._calls import tracer_here
from quatjax.torch._fuse import signature


def _names(values: Sequence[Any]) -> tuple[str, ...]:
    return tuple(f"args[{k}]" for k in range(len(values)))


def _elements(label: str, text: str, tensors: Sequence[Tensor]) -> tuple[Shape, ...]:
    shapes = (x.shape for x in tensors)
    return signature.elements_of.__wrapped__(label, text, _names(tensors), *shapes)


@torch.compiler.allow_in_graph
def _as_tensors(label: str, *values: Any) -> list[Tensor]:
    return signature.as_tensors(label, _names(values), values)


@torch.compiler.allow_in_graph
def _enter(label: str, text: str, *tensors: Tensor) -> Sequence[Tensor]:
    """For Dynamo, tensors like one element of each. The tracer's are that already."""
    if tracer_here.get():
        return tensors
    elements, dtype = _elements(label, text, tensors), eager.common_dtype(tensors)
    dtypes = signature.stand_in_types([x.dtype for x in tensors], elements, dtype)[0]
    return [
        x.new_zeros(element, dtype=own)
        + x.sum().to(own)  # it requires a gradient if `x` does
        for x, element, own in zip(tensors, elements, dtypes, strict=True)
    ]


@torch.compiler.allow_in_graph
def _leave(label: str, text: str, tensors: list[Tensor], *results: Any) -> Sequence[Any]:
    """For Dynamo, tensors like the results for the whole batch."""
    if tracer_here.get():
        return results
    pairs = zip(tensors, _elements(label, text, tensors), strict=True)
    batch = torch.broadcast_shapes(*(x.shape[: x.ndim - len(own)] for x, own in pairs))
    dtype, found = eager.common_dtype(tensors), []
    for result in results:
        x = torch.as_tensor(result, device=tensors[0].device)
        own = torch.promote_types(x.dtype, dtype) if x.is_floating_point() else x.dtype
        x = x.to(dtype if isinstance(result, float) else own).expand((*batch, *x.shape))
        found.append(x.clone(memory_format=torch.contiguous_format))
    return found


def _on_one_element(
    graph: fx.GraphModule, *elements: Tensor, places: Sequence[int], others: list[Any]
) -> Any:
    given = dict(zip(places, elements, strict=True))
    # An interpreter adds the user's line to an error.
    return fx.Interpreter(graph).run(*(given.get(k, x) for k, x in enumerate(others)))


@functools.lru_cache(64)
def _fused(label: str, text: str) -> Callable[..., Any]:
    fused = importlib.import_module("quatjax.torch._fuse.function").fuse(text)(
        _on_one_element
    )
    fused._label = label
    return fused  # type: ignore[no-any-return]


def _known(x: Any) -> Any:
    """A loop is compiled for one value of a size or a number that its function reads."""
    for symbol, kind in {
        torch.SymInt: int,
        torch.SymFloat: float,
        torch.SymBool: bool,
    }.items():
        if isinstance(x, symbol):
            return kind(x)
    return x


def _as_one_loop(graph: fx.GraphModule) -> Callable[..., Any]:
    inputs = list(graph.graph.find_nodes(op="placeholder"))
    label, text, *arguments = next(x.args for x in graph.graph.nodes if x.target is _enter)
    places = tuple(map(inputs.index, arguments))

    def run(*values: Any) -> Any:
        others = [
            _known(x) if node.users and k not in places else None
            for k, (node, x) in enumerate(zip(inputs, values, strict=True))
        ]
        return _fused(label, text)(
            graph, *(values[k] for k in places), places=places, others=others
        )

    return run


def traced_by_dynamo(
    label: str, text: str, function: Callable[..., Any], args: Sequence[Any]
) -> Any:
    tensors = _as_tensors(label, *args)

    def on_batches() -> Any:
        leaves, structure = pytree.tree_flatten(function(*_enter(label, text, *tensors)))
        return pytree.tree_unflatten(_leave(label, text, tensors, *leaves), structure)

    return through_subgraph(_as_one_loop, on_batches)
