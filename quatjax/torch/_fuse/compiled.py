"""A fused function under `torch.compile`.

Dynamo reads the function's Python on one element, so it guards what that reads and finds
the tensors that it closes over. Its graph of the function is then fused in the usual way.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, fx

from quatjax._backends.torch import eager
from quatjax._backends.torch.private import pytree, through_subgraph
from quatjax.torch._calls import tracer_here
from quatjax.torch._fuse import signature
from quatjax.torch._fuse.cache import Traces

_ARITHMETIC = operator.add, operator.sub, operator.mul, operator.truediv, operator.neg
_NUMBERS = {torch.SymInt: int, torch.SymFloat: float, torch.SymBool: bool}


def _names(values: Sequence[Any]) -> tuple[str, ...]:
    return tuple(f"args[{k}]" for k in range(len(values)))


def _form(label: str, text: str, tensors: Sequence[Tensor]) -> Any:
    forms = ((x.shape, x.dtype, x.device) for x in tensors)
    return signature.form_of.__wrapped__(label, text, _names(tensors), *forms)


def _as_tensors(label: str, are_numpy: Sequence[bool], *values: Any) -> list[Tensor]:
    """Dynamo has made tensors of NumPy's arrays, but they have no say in type or device."""
    tensors = [x for x, is_so in zip(values, are_numpy, strict=True) if not is_so]
    if any(are_numpy) and (tensors := eager.tensors_in(tensors)):
        dtype, device = eager.common_dtype(tensors), eager.device_of(label, tensors)
        values = tuple(
            x.to(device, dtype if x.is_floating_point() else None) if is_so else x
            for x, is_so in zip(values, are_numpy, strict=True)
        )
    return signature.as_tensors(label, _names(values), values)


def _enter(label: str, text: str, *tensors: Tensor) -> Sequence[Tensor]:
    """For Dynamo, tensors like one element of each. The tracer's are that already."""
    if tracer_here.get():
        return tensors
    form = _form(label, text, tensors)
    dtypes = signature.stand_in_types(form, eager.common_dtype(tensors))[0]
    return [
        x.new_zeros(element, dtype=own)
        + x.sum().to(own)  # it requires a gradient if `x` does
        for x, element, own in zip(tensors, form.elements, dtypes, strict=True)
    ]


def _leave(label: str, text: str, tensors: list[Tensor], *results: Any) -> Sequence[Any]:
    """For Dynamo, tensors like the results for the whole batch."""
    if tracer_here.get():
        return results
    pairs = zip(tensors, _form(label, text, tensors).elements, strict=True)
    batch = torch.broadcast_shapes(*(x.shape[: x.ndim - len(own)] for x, own in pairs))
    dtype, found = eager.common_dtype(tensors), []
    for result in results:
        x = torch.as_tensor(result, device=tensors[0].device)
        own = torch.promote_types(x.dtype, dtype) if x.is_floating_point() else x.dtype
        x = x.to(dtype if isinstance(result, float) else own).expand((*batch, *x.shape))
        found.append(x.clone(memory_format=torch.contiguous_format))
    return found


torch.compiler.allow_in_graph([_as_tensors, _enter, _leave])


class _Float(NamedTuple):
    """Dynamo passes a float that may change as a tensor, and reads it with `item`."""

    value: Tensor | float

    def item(self) -> Tensor | float:
        return self.value


def _on_one_element(
    graph: fx.GraphModule, *elements: Tensor, places: Sequence[int], others: list[Any]
) -> Any:
    given = dict(zip(places, elements, strict=True))
    others = pytree.tree_map_only(Tensor, tracer_here.get().stand_in, others)
    # An interpreter adds the user's line to an error.
    return fx.Interpreter(graph).run(*(given.get(k, x) for k, x in enumerate(others)))


@functools.lru_cache(64)
def _traces(label: str, text: str) -> Traces:
    return Traces(label, text, _on_one_element)


def _inputs(graph: fx.GraphModule) -> list[fx.Node]:
    return list(graph.graph.find_nodes(op="placeholder"))


def _is_a_float(node: fx.Node) -> bool:
    return isinstance(node.meta.get("example_value"), torch.SymFloat)


def _floats_from(graph: fx.GraphModule, node: fx.Node) -> Iterator[fx.Node]:
    """The nodes that read a float from an input, in nested fused functions too."""
    for user in node.users:
        if user.target == "item" and _is_a_float(user):
            yield user
        elif user.target is through_subgraph:
            _, name, *arguments = user.args
            inner = getattr(graph, name.target)  # type: ignore[union-attr,arg-type]
            yield from _floats_from(inner, _inputs(inner)[arguments.index(node)])


def _serves_only_arithmetic(node: fx.Node) -> bool:
    return all(
        x.target in _ARITHMETIC and (not _is_a_float(x) or _serves_only_arithmetic(x))
        for x in node.users
    )


def _known(graph: fx.GraphModule, node: fx.Node, x: Any, dtype: torch.dtype) -> Any:
    """A float in arithmetic is an input. Any other number is fixed and guarded."""
    if not node.users:  # such as the batch's size
        return None
    if isinstance(x, Tensor) and (floats := list(_floats_from(graph, node))):
        is_input = all(map(_serves_only_arithmetic, floats))
        return _Float(x.to(dtype) if is_input else float(x.item()))
    return _NUMBERS[type(x)](x) if type(x) in _NUMBERS else x


def _as_one_loop(graph: Callable[..., Any]) -> Callable[..., Any]:
    if not isinstance(graph, fx.GraphModule):
        return graph
    inputs = _inputs(graph)
    label, text, *arguments = next(x.args for x in graph.graph.nodes if x.target is _enter)
    places = tuple(map(inputs.index, arguments))

    def run(*values: Any) -> Any:
        tensors = [values[k] for k in places]
        dtype = eager.working_dtype(eager.common_dtype(tensors))
        others = [
            None if node in arguments else _known(graph, node, x, dtype)
            for node, x in zip(inputs, values, strict=True)
        ]
        return _traces(label, text).call(
            [graph], tensors, {"places": places, "others": others}
        )

    return run


def traced_by_dynamo(
    traces: Traces, owner: Sequence[Any], args: Sequence[Any], options: dict[str, Any]
) -> Any:
    label, text = traces.label, traces.text
    tensors = _as_tensors(label, [isinstance(x, np.ndarray) for x in args], *args)

    def on_batches() -> Any:
        if not torch.compiler.is_dynamo_compiling():  # it has broken its graph here
            return traces.call(owner, args, options)
        result = traces.function(*owner, *_enter(label, text, *tensors), **options)
        leaves, structure = pytree.tree_flatten(result)
        return pytree.tree_unflatten(_leave(label, text, tensors, *leaves), structure)

    return through_subgraph(_as_one_loop, on_batches)
