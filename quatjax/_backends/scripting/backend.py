"""The array operations that the solvers use. The module also stands in for `numpy`.

The batch has size 1 here, for each problem has a lane of its own.
"""

import builtins
import functools
import importlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from quatjax._backends.protocol import PerElement
from quatjax._backends.recorder.recording import Recording, Variant, recording_of
from quatjax._backends.recorder.structures import Element, elements_in, nested
from quatjax._backends.scripting.control_flow import scan as scan
from quatjax._backends.scripting.control_flow import while_loop as while_loop
from quatjax._backends.vector import Vector
from quatjax._compiler.layouts import Shape
from quatjax._compiler.operations import Op
from quatjax._compiler.scripts import arrays
from quatjax._compiler.scripts.arrays import (
    Scripted,
    as_scripted,
    broadcast_shapes,
    elementwise,
    empty,
    write,
)
from quatjax._compiler.scripts.pieces import write_listing
from quatjax._compiler.scripts.statements import current

COMPILES_LOOPS = True
vector_type, finfo = Vector, np.finfo
bool, int32 = np.dtype(np.bool_), np.dtype(np.int32)


def _operation(operation: Op) -> Callable[..., Scripted]:
    return functools.partial(elementwise, operation)


sqrt, exp, log, log1p = map(_operation, (Op.SQRT, Op.EXP, Op.LOG, Op.LOG1P))
minimum, maximum, where = map(_operation, (Op.MINIMUM, Op.MAXIMUM, Op.SELECT))
astype, broadcast_to, moveaxis = Scripted.astype, Scripted.broadcast_to, Scripted.moveaxis


def rsqrt(x: Scripted) -> Scripted:
    return 1 / sqrt(x)


def isnan(x: Scripted) -> Scripted:
    return x != x


def isfinite(x: Scripted) -> Scripted:
    return abs(x) < math.inf


def fmax(a: Scripted, b: Scripted) -> Scripted:
    return where((a > b) | isnan(b), a, b)


def clip(x: Any, low: Any, high: Any) -> Scripted:
    above = x if low is None else where(x < low, low, x)
    return above if high is None else where(above > high, high, above)


def stop_gradient(x: Scripted) -> Scripted:
    """A script has no derivatives."""
    return x


def asarray(x: Any, dtype: Any = None) -> Scripted:
    return as_scripted(x) if dtype is None else as_scripted(x).astype(dtype)


def constant(values: Any, _like: Scripted, batch_rank: int = 0) -> Scripted:
    return arrays.constant(values)[(..., *(None,) * batch_rank)]


def full_like(x: Scripted, value: float, dtype: Any = None) -> Scripted:
    found = arrays.constant(value, x.shape)
    found.dtype = x.dtype if dtype is None else dtype
    return found


zeros_like, ones_like = (functools.partial(full_like, value=x) for x in (0, 1))


def _fill(target: Scripted, x: Scripted) -> None:
    """What was itself just joined goes there part by part, and need not be stored."""
    if (_joined, id(x)) not in current().known:
        write(None, [x], [target])
        return
    for index, part in current().known[_joined, id(x)][1]:
        _fill(target[index], part)


def _joined(shape: Sequence[int], parts: list[tuple[Any, Scripted]]) -> Scripted:
    """Each part comes with its index in the whole."""
    found = empty(tuple(shape), parts[0][1].dtype)
    for index, part in parts:
        _fill(found[index], part)
    current().known[_joined, id(found)] = found, parts  # which keeps the `id` in use
    return found


def concatenate(parts: Sequence[Scripted], axis: int = 0) -> Scripted:
    shape, before = list(parts[0].shape), (slice(None),) * (axis % parts[0].ndim)
    ends = [0, *itertools.accumulate(x.shape[axis] for x in parts)]
    shape[axis], spans = ends[-1], itertools.starmap(slice, itertools.pairwise(ends))
    return _joined(shape, [((*before, k), x) for k, x in zip(spans, parts, strict=True)])


def stack(parts: Iterable[Scripted], axis: int = 0) -> Scripted:
    arrays = list(parts)
    shape, place = list(arrays[0].shape), axis % (arrays[0].ndim + 1)
    shape.insert(place, len(arrays))
    return _joined(shape, [((*[slice(None)] * place, k), x) for k, x in enumerate(arrays)])


def split(x: Scripted) -> list[Scripted]:
    return list(x.moveaxis(-1, 0))


def join(parts: Sequence[Scripted]) -> Scripted:
    shape = broadcast_shapes(*(x.shape for x in parts))
    return stack([x.broadcast_to(shape) for x in parts], -1)


def amax(x: Scripted, axis: Any, *, keepdims: builtins.bool = False) -> Scripted:
    return x.reduced(Op.MAXIMUM, axis, keepdims)


def places(count: int) -> Scripted:
    return arrays.constant(range(count))


def is_first_largest(x: Scripted) -> Scripted:
    back = -places(x.shape[-1])
    is_largest = ~(x < amax(x, -1, keepdims=True))
    return back == amax(where(is_largest, back, -math.inf), -1, keepdims=True)


def take_in_sets(sets: Scripted, index: Scripted) -> Scripted:
    """Lanes differ in their indices, so it looks at each row."""
    is_it = index[..., None, None] == places(sets.shape[-2])[:, None]
    return where(is_it, sets[..., None, :, :], 0).sum(-2)


def rows_at(x: Scripted, indices: tuple[int, ...], axis: int = 0) -> Scripted:
    return take_in_sets(x.moveaxis(axis, -2), arrays.constant(indices)).moveaxis(-2, axis)


def cumsum(x: Scripted, axis: int) -> Scripted:
    """In passes that each double the terms so far (Hillis and Steele 1986)."""
    x = x.moveaxis(axis, 0)
    for power in range((len(x) - 1).bit_length()):
        x = concatenate([x[: 2**power], x[2**power :] + x[: -(2**power)]])
    return x.moveaxis(0, axis)


def numbers_in(x: Scripted, element: Shape) -> list[Scripted]:
    """An array over the batch for each number of an element."""
    found = [x]
    for rank in range(len(element), 0, -1):
        found = [part for x in found for part in x.moveaxis(-rank, 0)]
    return found


def called(recording: Recording, *operands: Scripted) -> Any:
    """A function of one element, on arrays whose batches broadcast."""
    pairs = zip(operands, recording.signature.inputs, strict=True)
    numbers = [x for pair in pairs for x in numbers_in(*pair)]
    batch = broadcast_shapes(*{x.shape for x in numbers})
    results, outputs = [], []
    for shape, kind in elements_in(recording.result):
        results.append(empty(batch + shape, bool if kind == "b" else None))
        outputs += numbers_in(results[-1], shape)
    write_listing(recording.listing, numbers, outputs)
    return nested(recording.result, iter(results))


def fuses(_x: Scripted) -> builtins.bool:
    return True


def fused(function: PerElement, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    given, options = function.bind(args, kwargs)
    batches = function.batches(given)
    elements = tuple(Element(x.shape[len(batches[k]) :]) for k, x in given.items())
    variant = Variant(function, options, current().itemsize, tuple(given), elements)
    return called(recording_of(variant), *given.values())


def solving() -> Any:
    return importlib.import_module("quatjax._backends.scripting.solving")
