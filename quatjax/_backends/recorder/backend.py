"""The back end that computes nothing: it puts one element's arithmetic on a tape."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NoReturn

import numpy as np

from quatjax._backends.protocol import NUMPY_KINDS
from quatjax._backends.recorder.control_flow import apply_custom_jvp as apply_custom_jvp
from quatjax._backends.recorder.control_flow import scan as scan
from quatjax._backends.recorder.recording import fused as fused
from quatjax._backends.vector import Vector
from quatjax._compiler import tracing
from quatjax._compiler.ir import UnfusableError
from quatjax._compiler.operations import Op
from quatjax._compiler.tracing import Complex, Symbolic, elementwise
from quatjax._compiler.tracing import broadcast_arrays as broadcast_arrays

COMPILES_LOOPS = SKIPS_RARE_SINES = True
vector_type = Vector
int32, finfo, broadcast_shapes = np.int32, np.finfo, np.broadcast_shapes


def _operation(operation: Op) -> Callable[..., Symbolic]:
    return functools.partial(elementwise, operation)


sqrt, floor, rint, where = map(_operation, (Op.SQRT, Op.FLOOR, Op.RINT, Op.SELECT))
exp, expm1, log, log1p = map(_operation, (Op.EXP, Op.EXPM1, Op.LOG, Op.LOG1P))
sin, cos, tanh, arctan2 = map(_operation, (Op.SIN, Op.COS, Op.TANH, Op.ARCTAN2))
minimum, maximum, multiply_add = map(_operation, (Op.MINIMUM, Op.MAXIMUM, Op.MULTIPLY_ADD))


def rsqrt(x: Symbolic) -> Symbolic:
    return 1 / sqrt(x)


def clip(x: Symbolic, low: float, high: float) -> Symbolic:
    return where(x < low, low, where(x > high, high, x))


def complex(real: Symbolic, imag: Symbolic) -> Symbolic:
    cells = list(map(Complex, real.cells.flat, imag.cells.flat))
    return Symbolic.of(real.tape, cells, real.shape, np.result_type(real.dtype, "c8"))


def stop_gradient(x: Symbolic) -> Symbolic:
    return x if x.dtype.kind == "b" else elementwise(Op.STOP_GRADIENT, x)


settled = stop_gradient  # a loop computes everything once


def nan_unless(valid: Symbolic, _like: Symbolic) -> Symbolic:
    return where(valid, 1, math.nan)


def inverse_root(square: Symbolic, sign: Symbolic | None = None) -> Symbolic:
    root = where(square < math.inf, sqrt(square), math.nan)
    return (1 if sign is None else sign) / root


def normal_inverse_root(square: Symbolic) -> Symbolic:
    return inverse_root(where(square >= finfo(square.dtype).tiny, square, math.nan))


def shrinkage(size: Symbolic) -> Symbolic:
    limit = float(finfo(size.dtype).eps) ** -2  # as on PyTorch's operators
    return limit / where(size < limit, limit, size)


# Making and rearranging arrays.


def _rearranging(function: Any) -> Callable[..., Symbolic]:
    return lambda x, *args: x.like(function(x.cells, *args))


broadcast_to, expand_dims = map(_rearranging, (np.broadcast_to, np.expand_dims))
moveaxis, flip = map(_rearranging, (np.moveaxis, np.flip))


def asarray(x: Any, dtype: Any = None) -> Symbolic:
    if not isinstance(x, Symbolic):
        raise UnfusableError("it makes an array that has no argument's type")
    return x if dtype is None else astype(x, dtype)


def astype(x: Symbolic, dtype: Any) -> Symbolic:
    """Integers are held as floats."""
    if x.dtype != dtype and x.dtype.kind != "b":
        raise UnfusableError("it converts numbers to another type")
    return x if x.dtype == dtype else Symbolic(x.tape, where(x, 1, 0).cells, dtype)


def constant(values: Any, like: Symbolic, batch_rank: int = 0) -> Symbolic:
    return tracing.constant(like.tape, values)[(..., *(None,) * batch_rank)]


def full_like(x: Symbolic, value: float) -> Symbolic:
    return tracing.constant(x.tape, np.full(x.shape, value) if x.ndim else value)


def zeros_like(x: Symbolic, *, dtype: Any = None) -> Symbolic:
    return asarray(full_like(x, 0), dtype)


def ones_like(x: Symbolic) -> Symbolic:
    return full_like(x, 1)


def concatenate(parts: list[Symbolic], axis: int = 0) -> Symbolic:
    return parts[0].like(np.concatenate([x.cells for x in parts], axis))


def stack(parts: Iterable[Symbolic], axis: int) -> Symbolic:
    return concatenate([expand_dims(x, axis) for x in parts], axis)


def unstack(x: Symbolic) -> list[Symbolic]:
    return list(x)


def split(x: Symbolic) -> list[Symbolic]:
    return list(moveaxis(x, -1, 0))


def join(parts: Sequence[Symbolic]) -> Symbolic:
    return stack(broadcast_arrays(*parts), -1)


def cut(x: Symbolic, size: int) -> tuple[Symbolic, Symbolic]:
    return x[..., :size], x[..., size:]


def rows_at(x: Symbolic, indices: tuple[int, ...], axis: int = 0) -> Symbolic:
    return x.like(x.cells.take(indices, axis))


def amax(x: Symbolic, axis: Any, *, keepdims: bool = False) -> Symbolic:
    return x.reduced(Op.MAXIMUM, axis, keepdims)


def is_first_largest(x: Symbolic) -> Symbolic:
    return x.argmax(-1)[..., None] == constant(range(x.shape[-1]), x)


# A public function that calls another gives it arrays that need no preparation.


def _unchanged(x: Any, *_args: Any, **_kwargs: Any) -> Any:
    return x


copied = barrier = jit = cast = working_dtype = _unchanged


def fuses(_x: Symbolic) -> bool:
    return True


def needs_a_batch_axis() -> bool:
    return False


def masked(function: Any, arguments: Sequence[Any], _rank: int, beside: Any = ()) -> Any:
    """The whole listing of a public function is masked, as `_compiler/masking.py` says."""
    return function(*arguments, *beside)


masked_tangent = masked


def is_array(x: Any) -> bool:
    return isinstance(x, Symbolic)


def are_ready(values: Sequence[Any]) -> bool:
    return all(map(is_array, values))


def kind(dtype: Any) -> str | None:
    return NUMPY_KINDS.get(dtype.kind)


def common_dtype(values: Collection[Any]) -> Any:
    return np.dtype(f"f{next(filter(is_array, values)).tape.itemsize}")


def gathered(_function: str, arrays: dict[str, Any], _dtype: Any) -> dict[str, Any]:
    tape = next(filter(is_array, arrays.values())).tape
    return {k: x if is_array(x) else tracing.constant(tape, x) for k, x in arrays.items()}


from_nested = np.asarray


def _beyond_a_tape(*_args: Any, **_kwargs: Any) -> NoReturn:
    raise UnfusableError("it works on a sequence, iterates, or draws samples")


take = take_in_sets = cumsum = searchsorted = eigh = accumulate = while_loop = (
    _beyond_a_tape
)
jvp = inner_jvp = vmap = solving = normal = normal_rounds = _beyond_a_tape
is_traced = float_dtype = elapsed = _beyond_a_tape
