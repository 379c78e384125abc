"""From the arguments of a public function to its program and its plan."""

import functools
import importlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from quatjax._backends import call_on
from quatjax._backends.protocol import PerElement
from quatjax._backends.recorder.recording import MOST_NODES_OF_A_CALL, Variant, recording_of
from quatjax._backends.recorder.structures import Element, Nest, elements_in
from quatjax._backends.torch.fusion.launch import KEPT, TensorSpec, log
from quatjax._backends.torch.fusion.plans import Plan
from quatjax._backends.torch.fusion.programs import Program, backward_of
from quatjax._backends.torch.fusion.targets import Target, target_for
from quatjax._compiler.ir import Flags, UnfusableError
from quatjax._compiler.lowering import lowered


class Binding(NamedTuple):
    plan: Plan
    places: list[int]
    """Of the arrays among all the arguments."""
    kinds: str
    """Of the results, as in NumPy."""
    container: Any
    """Their kind of tuple; None for a lone array."""
    is_real: bool
    """Whether all arguments and results are real floats."""


def _on_operators(variant: Variant, *tensors: Tensor) -> tuple[Tensor, ...]:
    eager = importlib.import_module("quatjax._backends.torch.eager")  # which imports this
    pairs = zip(tensors, variant.arguments, strict=True)
    arrays = [torch.view_as_complex(x) if own.kind == "c" else x for x, own in pairs]
    found = call_on(eager, variant.evaluate, *arrays)
    return tuple(
        torch.view_as_real(x) if x.is_complex() else x.to(tensors[0].dtype)
        for x in (found if isinstance(found, tuple) else [found])
    )


@functools.lru_cache(KEPT)
def _program(target: Target, variant: Variant) -> Program:
    on_operators = functools.partial(_on_operators, variant)
    return Program.of(target, recording_of(variant), on_operators, MOST_NODES_OF_A_CALL)


@functools.lru_cache(KEPT)
def obstacle(target: Target, variant: Variant, requires_grad: Flags) -> str | None:
    """Why the value, or the gradient that is required, can have no loop."""
    try:
        program = _program(target, variant)
        lowered(program.listing, program.most_nodes)
        if any(requires_grad):
            given = tuple(x.kind in "fc" for x in elements_in(recording_of(variant).result))
            lowered(backward_of(program, requires_grad, given).listing, program.most_nodes)
    except UnfusableError as reason:
        log.info("`%s` runs on PyTorch's operators: %s.", variant.function.label, reason)
        return str(reason)
    return None


@functools.lru_cache(KEPT, typed=True)
def binding_for(
    function: PerElement, keywords: tuple[str, ...], *described: Any
) -> Binding | None:
    """Each argument is described by its spec, by `float`, or by its value as an option."""
    first = next((TensorSpec(*x) for x in described if type(x) is tuple), None)
    target = first and target_for(first.device)
    if not (first and target):
        return None
    dtype = first.as_real().dtype
    number = TensorSpec((), (), dtype, first.device, False)
    values = [
        TensorSpec(*x) if type(x) is tuple else number._replace() if x is float else x
        for x in described
    ]
    count = len(values) - len(keywords)
    # If the caller is at fault, the general way raises the error in the caller's terms.
    try:
        arrays, options = function.bind(
            values[:count], dict(zip(keywords, values[count:], strict=True))
        )
        if sum(type(x) is TensorSpec for x in values) != len(arrays) or not all(
            type(x) is TensorSpec
            and (x.as_real().dtype, x.device) == (dtype, first.device)
            and dtype in (torch.float32, torch.float64)
            and (function.takes_complex(name) or not x.dtype.is_complex)
            for name, x in arrays.items()
        ):
            return None
        batches = function.batches(arrays)
        torch.broadcast_shapes(*batches.values())
    except (TypeError, ValueError, RuntimeError):
        return None
    elements = tuple(
        Element(tuple(map(int, x.shape[len(batches[name]) :])), "fc"[x.dtype.is_complex])
        for name, x in arrays.items()
    )
    variant = Variant(function, options, dtype.itemsize, tuple(arrays), elements)
    specs = [x.as_real() for x in arrays.values()]
    if obstacle(target, variant, tuple(x.requires_grad for x in specs)):
        return None
    result = recording_of(variant).result
    kinds = "".join(x.kind for x in elements_in(result))
    return Binding(
        Plan(_program(target, variant), specs),
        [[x is y for y in values].index(True) for x in arrays.values()],
        kinds,
        result.container if isinstance(result, Nest) else None,
        {*kinds, *(x.kind for x in elements)} == {"f"},
    )
