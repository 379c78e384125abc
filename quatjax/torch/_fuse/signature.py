"""The shapes of one element of each argument, and the checks of a call against them."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from quatjax._api.arguments import Argument, as_array, broadcast_batches, checked_batch
from quatjax._backends import call_on
from quatjax._backends.torch import eager
from quatjax._backends.torch.constants import moved
from quatjax._backends.torch.fusion.launch import KEPT
from quatjax._compiler.layouts import Shape

_SIZE = r"(?:\d+|[^\W\d]\w*)"
_SHAPE = rf"\(\s*(?:{_SIZE}\s*(?:,\s*{_SIZE}\s*)*,?\s*)?\)"
_SHAPES = rf"\s*{_SHAPE}\s*(?:,\s*{_SHAPE}\s*)*"


@functools.lru_cache(KEPT)
def _parsed(text: str) -> tuple[Argument, ...]:
    if not re.fullmatch(rf"{_SHAPES}(?:->{_SHAPES})?", text):
        raise ValueError(
            "fuse: `signature` must give the shape of one element of each argument, such "
            f'as "(7),(n,3),()", got {text!r}'
        )
    shapes = (re.findall(_SIZE, x) for x in re.findall(_SHAPE, text.partition("->")[0]))
    return tuple(
        Argument(tuple(int(x) if x.isdigit() else x for x in own)) for own in shapes
    )


def argument_count(text: str) -> int:
    return len(_parsed(text))


torch.compiler.assume_constant_result(argument_count)  # Dynamo cannot read a pattern


def element_ranks(text: str) -> list[int]:
    return [len(x.core) for x in _parsed(text)]


def names_of(function: Callable[..., Any], count: int, skipped: int) -> tuple[str, ...]:
    """Of the positional parameters, for messages."""
    code: Any = getattr(function, "__code__", None)
    first = skipped + inspect.ismethod(function)
    names = code.co_varnames[first : code.co_argcount] if code else ()
    return (*names, *(f"args[{k}]" for k in range(len(names), count)))[:count]


def as_tensors(
    label: str, names: Sequence[str], values: Sequence[Any], beside: Sequence[Tensor] = ()
) -> list[Tensor]:
    """Floats from the host take the type of the tensors, and all take their device."""
    dtype = eager.common_dtype([*values, *beside])
    device = eager.device_of(label, values) or eager.device_of(label, beside[:1])
    tensors = []
    for name, value in zip(names, values, strict=True):
        x = call_on(eager, as_array, label, name, value)
        if not isinstance(value, Tensor):
            kind = x.dtype.kind if not isinstance(x, Tensor) else "f"
            own = {"b": torch.bool, "i": torch.int64, "u": torch.int64}.get(kind)
            x = eager.gathered(label, {name: x}, own or eager.working_dtype(dtype))[name]
        tensors.append(moved(x, device))
    return tensors


class Form(NamedTuple):
    """All that a trace depends on, of the positional arguments."""

    elements: tuple[Shape, ...]
    dtypes: tuple[torch.dtype, ...]
    dtype: Any
    """Their common float type; None if no tensor is of one."""


@functools.lru_cache(KEPT)
def form_of(
    label: str, text: str, names: Sequence[str], *tensors: tuple[Shape, torch.dtype, Any]
) -> Form | None:
    """From each tensor's shape, type and device. None if those need a conversion."""
    shapes, dtypes, devices = zip(*tensors, strict=True)
    floats = [x for x in dtypes if x.is_floating_point]
    if len(set(devices)) > 1 or any(x.is_complex for x in dtypes):
        return None
    sizes: dict[str, Any] = {}
    batches = {
        name: checked_batch(label, name, SimpleNamespace(shape=x, ndim=len(x)), rule, sizes)
        for name, x, rule in zip(names, shapes, _parsed(text), strict=True)
    }
    call_on(eager, broadcast_batches, label, batches)
    pairs = zip(shapes, batches.values(), strict=True)
    elements = tuple(tuple(map(int, shape[len(batch) :])) for shape, batch in pairs)
    return Form(elements, dtypes, functools.reduce(torch.promote_types, floats or [None]))


def stand_in_types(form: Form, dtype: torch.dtype) -> list[tuple[torch.dtype, ...]]:
    """The types in which the function may see its arguments, the likeliest first.

    A lone integer is likely a label or an index, and a vector of them a point.
    """

    def type_of(own: torch.dtype, keeps_integers: bool) -> torch.dtype:
        if own.is_floating_point or own == torch.bool:
            return dtype if own.is_floating_point else own
        return torch.int64 if keeps_integers else dtype

    count = len(form.elements)
    choices = [not x for x in form.elements], [True] * count, [False] * count
    return list(dict.fromkeys(tuple(map(type_of, form.dtypes, x)) for x in choices))
