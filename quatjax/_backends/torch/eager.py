"""The back end on PyTorch's operators. `protocol.py` says what each name means."""

import functools
import numbers
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from quatjax._backends import CustomJvp, Need
from quatjax._backends.protocol import NUMPY_KINDS
from quatjax._backends.solving import Solving
from quatjax._backends.torch import rules
from quatjax._backends.torch import solving as torch_solving
from quatjax._backends.torch.constants import array_on, constant_on, default_gpu, moved
from quatjax._backends.torch.control_flow import accumulate as accumulate
from quatjax._backends.torch.control_flow import scan as scan
from quatjax._backends.torch.control_flow import while_loop as while_loop
from quatjax._backends.torch.eigen import eigh as eigh
from quatjax._backends.torch.fusion.calls import fused as fused
from quatjax._backends.torch.fusion.calls import fuses as fuses
from quatjax._backends.torch.masking import masked as masked
from quatjax._backends.torch.packed import Packed
from quatjax._backends.torch.private import (
    is_eager,
    is_jit_tracing,
    is_transformed,
    pytree,
    register_container,
)
from quatjax._backends.torch.selection import rows_at as rows_at
from quatjax._backends.torch.storage import memory_of
from quatjax._backends.vector import Vector

COMPILES_LOOPS = SKIPS_RARE_SINES = False
vector_type: type[Vector] = register_container(Packed)

arctan2, clip, complex = torch.atan2, torch.clamp, torch.complex
broadcast_to, concatenate = torch.broadcast_to, torch.cat
cumsum = torch.cumsum
cos, exp, log, sin, sqrt = torch.cos, torch.exp, torch.log, torch.sin, torch.sqrt
expm1, log1p, tanh, unstack = torch.expm1, torch.log1p, torch.tanh, torch.unbind
floor, rint, rsqrt, where = torch.floor, torch.round, torch.rsqrt, torch.where
finfo, int32, minimum = torch.finfo, torch.int32, torch.minimum
full_like, ones_like, zeros_like = torch.full_like, torch.ones_like, torch.zeros_like
jvp, vmap = torch.func.jvp, torch.func.vmap
stop_gradient = settled = Tensor.detach


def asarray(x: Any, dtype: torch.dtype | None = None) -> Tensor:
    if isinstance(x, Tensor):
        return x if dtype is None else x.to(dtype)
    if dtype is None or not (device := default_gpu()):
        return torch.tensor(np.array(x), dtype=dtype)
    return array_on(np.array(x), dtype, device).clone()


def astype(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x.to(dtype)


def broadcast_shapes(*shapes: Sequence[int]) -> Sequence[int]:
    first, *others = [shape for shape in shapes if shape] or [()]
    if all(shape == first for shape in others):  # PyTorch's own takes 30 µs to see it
        return first
    try:
        return torch.broadcast_shapes(*shapes)  # type: ignore[no-any-return]
    except RuntimeError as error:
        raise ValueError(str(error)) from None


def broadcast_arrays(*xs: Tensor) -> Sequence[Tensor]:
    # `jacobian(vectorize=True)` cannot batch `torch.broadcast_tensors`.
    shapes = [x.shape for x in xs]
    if all(shape == shapes[0] for shape in shapes[1:]):
        return xs
    shape = broadcast_shapes(*shapes)
    return [x.expand(shape) for x in xs]


def expand_dims(x: Tensor, axes: Sequence[int]) -> Tensor:
    return functools.reduce(Tensor.unsqueeze, axes, x)


def moveaxis(x: Tensor, source: Any, destination: Any) -> Tensor:
    if is_jit_tracing():  # the older ONNX exporter writes `movedim` wrongly
        places = np.empty(tuple(range(2, 2 + x.ndim)), np.dtype([]))
        return x.permute([n - 2 for n in np.moveaxis(places, source, destination).shape])
    return x.movedim(source, destination)


def amax(x: Tensor, axis: int | tuple[int, ...], *, keepdims: bool = False) -> Tensor:
    return x.amax(axis, keepdims)


def flip(x: Tensor, axis: int) -> Tensor:
    return x.flip(axis)


def maximum(x: Tensor, y: Tensor | float) -> Tensor:
    return torch.maximum(x, y) if isinstance(y, Tensor) else x.clamp(min=y)


def searchsorted(x: Tensor, values: Tensor, side: str) -> Tensor:
    return torch.searchsorted(x.contiguous(), values.contiguous(), side=side)


def solving() -> Solving:
    return torch_solving


def inner_jvp(
    function: Callable[..., Tensor], primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[Tensor, Tensor]:
    # Forward mode cannot be entered again inside a rule, so transpose twice.
    # A saved tensor may be wrapped for a transformation that has ended, and a copy is not.
    value, pull_back = torch.func.vjp(function, *pytree.tree_map(torch.clone, primals))[:2]
    push_forward = torch.func.vjp(pull_back, torch.zeros_like(value))[1]
    return value, push_forward(tuple(tangents))[0]


def constant(values: Any, like: Tensor, batch_rank: int = 0) -> Tensor:
    return constant_on(values, like.dtype, like.device, batch_rank)


def multiply_add(a: Tensor, b: Tensor, number: float) -> Tensor:
    return torch.addcmul(constant(number, a), a, b)


def take(x: Tensor, index: Tensor) -> Tensor:
    # Indexing would read a single index back to the host.
    return x.index_select(0, index.reshape(-1)).reshape((*index.shape, *x.shape[1:]))


def take_in_sets(sets: Tensor, index: Tensor) -> Tensor:
    rows = index.long()[..., None].expand(*index.shape, sets.shape[-1])
    return sets.expand(*index.shape[:-1], *sets.shape[-2:]).gather(-2, rows)


def cut(x: Tensor, size: int) -> tuple[Tensor, Tensor]:
    first, rest = x.split([size, x.shape[-1] - size], -1)
    return first.clone(), rest.clone()  # a result never shares memory with an argument


def is_first_largest(x: Tensor) -> Tensor:
    return torch.arange(x.shape[-1], device=x.device) == x.argmax(-1, keepdim=True)


def stack(parts: Iterable[Tensor], axis: int) -> Tensor:
    return torch.stack(tuple(parts), axis)


def split(x: Tensor) -> tuple[Tensor, ...]:
    return x.unbind(-1)


def join(parts: Sequence[Tensor]) -> Tensor:
    return stack(broadcast_arrays(*parts), -1).contiguous()


def nan_unless(valid: Tensor, like: Tensor) -> Tensor:
    return torch.where(valid, constant(1.0, like), constant(torch.nan, like))


def inverse_root(square: Tensor, sign: Tensor | None = None) -> Tensor:
    # The derivative of rsqrt overflows at lengths of 1e-13. An overflow gives ∞ − ∞.
    root = square.sqrt()
    held = root.detach()
    root = root + (held - held)
    return root.reciprocal() if sign is None else sign / root


def normal_inverse_root(square: Tensor) -> Tensor:
    is_normal = square >= torch.finfo(square.dtype).tiny
    return inverse_root(torch.where(is_normal, square, torch.nan))


def shrinkage(size: Tensor) -> Tensor:
    limit = torch.finfo(size.dtype).eps ** -2
    return constant(limit, size) / size.clamp(min=limit)


def elapsed(x: Tensor, origin: Tensor, dtype: torch.dtype) -> Tensor:
    origin = origin.detach()
    are_integers = not (x.is_floating_point() or origin.is_floating_point())
    if x.device == origin.device and (x.dtype == origin.dtype or are_integers):
        return (x - origin).to(dtype)
    device = origin.device if x.is_cpu else x.device
    if device.type == "cpu":
        return (x.double() - origin.double()).to(dtype)
    return elapsed_by_parts(x, origin, dtype, device)


def elapsed_by_parts(x: Tensor, origin: Tensor, dtype: torch.dtype, device: Any) -> Tensor:
    """On a device that may lack float64: the whole parts are subtracted as integers."""

    def parts(time: Tensor) -> tuple[Tensor, Tensor]:
        whole = time.detach()
        if time.is_floating_point():
            whole = torch.where(whole.abs() < 2.0**62, whole.trunc(), 0)
        return moved(whole.long(), device), moved((time - whole).to(dtype), device)

    (whole, fraction), (first_whole, first_fraction) = parts(x), parts(origin)
    return (whole - first_whole).to(dtype) + (fraction - first_fraction)


def apply_custom_jvp(custom: CustomJvp[..., Any], *args: Any) -> Any:
    if custom.need is Need.SPEED:
        return custom.kernel(*args)
    return rules.applied(custom, args)


def masked_tangent(linear: Callable[..., Any], tangents: Sequence[Any], _rank: int) -> Any:
    """Such a rule is never run here."""
    return linear(*tangents)


def jit(function: Callable[..., Any], **_: Any) -> Callable[..., Any]:
    return function


def barrier(x: Tensor, _role: object = None) -> Tensor:
    # In forward mode a Python number times a 0-d tensor gets a float64 tangent. A copy
    # gives the tangent its value's type again.
    return x.to(x.dtype, copy=True) if is_transformed() else x


def needs_a_batch_axis() -> bool:
    """For the same reason: in a backward pass such a tangent is out of a copy's reach."""
    return is_transformed()


def is_array(x: Any) -> bool:
    return isinstance(x, Tensor)


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """The tensors among `values`, and in the lists and tuples among them."""
    found = []
    for x in values:
        if isinstance(x, Tensor):
            found.append(x)
        elif isinstance(x, list | tuple):
            found += tensors_in(x)
    return found


def is_traced(tree: Any) -> bool:
    return bool(tensors_in([tree]))


def are_ready(values: Sequence[Any]) -> bool:
    for x in values:
        if not isinstance(x, Tensor) or x.device != values[0].device:
            return False
    return True


def from_nested(value: Any) -> Any:
    if isinstance(value, torch.SymFloat | torch.SymInt):
        return torch.scalar_tensor(value, dtype=torch.float64)  # type: ignore[arg-type]
    if not (tensors := tensors_in([value])):
        return np.asarray(value)
    dtype, device = common_dtype(tensors), tensors[0].device
    rows = [x if isinstance(x, Tensor) else from_nested(x) for x in value]
    try:
        return torch.stack([_placed(row, dtype, device) for row in rows])
    except RuntimeError as error:
        raise ValueError(str(error)) from None


def kind(dtype: Any) -> str | None:
    if not isinstance(dtype, torch.dtype):
        return NUMPY_KINDS.get(dtype.kind)
    return (
        "float" if dtype.is_floating_point else "complex" if dtype.is_complex else "integer"
    )


def float_dtype(function: str, dtype: Any) -> torch.dtype:
    chosen = torch.get_default_dtype() if dtype is None else dtype
    if not (isinstance(chosen, torch.dtype) and chosen.is_floating_point):
        raise TypeError(f"{function}: `dtype` must be a torch float type, got {chosen}")
    return chosen


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype.itemsize >= 4 else torch.float32


def common_dtype(values: Collection[Any]) -> torch.dtype:
    """NumPy arrays have a say only where there is no float tensor."""
    found = {x.dtype for x in tensors_in(values)}
    if len(found) == 1 and (dtype := next(iter(found))).is_floating_point:
        return dtype
    if inexact := [x.to_real() for x in found if x.is_floating_point or x.is_complex]:
        return functools.reduce(torch.promote_types, inexact)
    wide = any(str(getattr(x, "dtype", "")) in ("float64", "complex128") for x in values)
    return torch.float64 if wide else torch.get_default_dtype()


def cast(x: Tensor, dtype: torch.dtype) -> Tensor:
    if is_eager():  # every argument passes here before it is read
        memory_of(x)  # which raises if that has been freed
    return x if x.dtype == dtype else x.to(dtype.to_complex() if x.is_complex() else dtype)


def _placed(x: Any, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    if isinstance(x, Tensor):
        return moved(cast(x, dtype), device)
    return array_on(x, dtype.to_complex() if x.dtype.kind == "c" else dtype, device)


def device_of(function: str, values: Iterable[Any]) -> torch.device | None:
    """The one device of the tensors. As in PyTorch, a scalar on the CPU goes anywhere."""
    tensors = tensors_in(values)
    devices = {x.device for x in tensors if x.ndim or x.device.type != "cpu"}
    if len(devices) > 1:
        listed = " and ".join(sorted(map(str, devices)))
        raise ValueError(f"{function}: the tensors must be on one device, got {listed}")
    return devices.pop() if devices else tensors[0].device if tensors else None


def gathered(
    function: str, arrays: dict[str, Any], dtype: torch.dtype
) -> dict[str, Tensor]:
    device = device_of(function, arrays.values())
    return {name: _placed(x, dtype, device) for name, x in arrays.items()}


def _generator(key: Any) -> torch.Generator:
    if isinstance(key, torch.Generator):
        return key
    if (jax := sys.modules.get("jax")) and isinstance(key, jax.Array):
        key = int.from_bytes(np.asarray(jax.random.key_data(key)).tobytes(), "little")
    if not isinstance(key, numbers.Integral):
        raise TypeError(
            f"`key` must be a torch.Generator, an integer seed or None, got {key!r}"
        )
    seed = int(key)
    if seed >= 2**32:  # PyTorch's generator would drop the higher bits
        seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
    return torch.Generator().manual_seed(seed)


def normal(key: Any, shape: tuple[int, ...], dtype: Any, beside: Any = ()) -> Tensor:
    device = device_of("sample", beside) or torch.get_default_device()
    if key is None:
        return torch.randn(shape, dtype=dtype, device=device)
    generator = _generator(key)
    noise = torch.randn(shape, generator=generator, dtype=dtype, device=generator.device)
    return noise.to(device)


def normal_rounds(
    key: Any, shape: tuple[int, ...], like: Tensor
) -> Callable[[Any], Tensor]:
    generator = None if key is None else _generator(key)  # one, which moves on
    return lambda _: normal(generator, shape, like.dtype, [like])


def copied(x: Tensor) -> Tensor:
    return x.clone(memory_format=torch.contiguous_format)
