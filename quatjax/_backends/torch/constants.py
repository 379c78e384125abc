"""Numbers from the host, as tensors on a device.

A copy to a device waits for it, so recent copies are kept. On CUDA that takes care:

- A graph replays from the addresses that its capture saw, so those are never freed.
- A capture allows no copy from the host. Kernels write a tensor that is missing, and it is
  not kept, for it has no values before a replay.
- The allocator must be told of each stream that reads a kept tensor, or it would hand the
  memory on while that stream still needs it.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from quatjax._backends.torch import private, streams
from quatjax._backends.torch.new_thread import in_a_new_thread
from quatjax._backends.torch.storage import memory_of

_MOST_KEPT = 4096  # numbers in an argument from the host: a group of 1,024

Maker = Callable[..., Tensor]
"""From a device and a description of the numbers to a new tensor."""

_captured: dict[Hashable, Tensor] = {}


def _written_by_kernels(host: Tensor, device: torch.device) -> Tensor:
    """The bytes travel as the kernels' arguments, which a graph holds itself."""
    if host.numel() <= 1:
        value = host.item() if host.numel() else 0
        return torch.full(host.shape, value, dtype=host.dtype, device=device)
    data = bytes(host.reshape(-1).view(torch.uint8).tolist())
    words = np.frombuffer(data + bytes(-len(data) % 8), np.int64).tolist()
    found = torch.zeros(len(words), dtype=torch.int64, device=device)
    private.add_to_each(found.split(1), words)
    return found.view(host.dtype)[: host.numel()].view(host.shape)


def _new(make: Maker, device: torch.device, *description: Any) -> Tensor:
    if not streams.is_capturing(device):
        return make(device, *description)
    with private.untransformed():
        host = make("cpu", *description)
        return _written_by_kernels(host, device)


def _keeping(count: int, make: Maker) -> Maker:
    """`make`, whose last `count` results are kept."""

    @functools.lru_cache(count)
    def place_for(*_key: Any) -> list[Tensor]:
        return []

    def on_a_side_stream(place: list[Tensor], *key: Any) -> Tensor:
        if streams.is_capturing(key[0]):
            if place:
                return _captured.setdefault((make, key), place[0])
            seen = _captured.get((make, key))
            return _new(make, *key) if seen is None else seen
        if not place:
            # While `torch.compile` warms a graph up, this thread allocates from the graph's
            # pool, in which nothing may outlive the call.
            place.append(in_a_new_thread(lambda: make(*key)))
        streams.note_use(place[0])
        return place[0]

    def kept(*key: Any) -> Tensor:
        if private.is_intercepted():
            return _new(make, *key)
        place = place_for(*key)
        if streams.is_on_a_side_stream(key[0]):
            return on_a_side_stream(place, *key)
        if not place:  # it must not belong to the mode in which it was first needed
            with torch.inference_mode(False), private.untransformed():
                place.append(make(*key))
        return place[0]

    return kept


def _of_numbers(device: Any, values: Any, dtype: torch.dtype, batch_rank: int) -> Tensor:
    # `torch.tensor` fails on `meta` under `torch.func`.
    x = torch.as_tensor(values, dtype=dtype, device=device)
    return x.view((*x.shape, *(1,) * batch_rank))


def _of_array(device: Any, x: NDArray[Any], dtype: torch.dtype) -> Tensor:
    # From an array, PyTorch first makes a CPU tensor, which tracers would record.
    values = x.tolist() if 0 < x.size <= 256 else x.copy()
    return torch.as_tensor(values, dtype=dtype, device=device)


def _of_bytes(device: Any, data: bytes, given: Any, shape: Any, dtype: Any) -> Tensor:
    return _of_array(device, np.frombuffer(data, given).reshape(shape), dtype)


_constant, _argument = _keeping(4096, _of_numbers), _keeping(64, _of_bytes)


def constant_on(
    values: Any, dtype: torch.dtype, device: torch.device, batch_rank: int = 0
) -> Tensor:
    """For a number or nested tuples. The result is shared, and must not be written."""
    return _constant(device, values, dtype, batch_rank)


def default_gpu() -> torch.device | None:
    """The default device, if the user has made it one of CUDA's."""
    device = torch.get_default_device()
    return device if device.type == "cuda" else None


def array_on(x: NDArray[Any], dtype: torch.dtype, device: torch.device | None) -> Tensor:
    """The same for an argument such as a group or an axis, which comes with each call."""
    if x.ndim == 0:
        return torch.full((), x.item(), dtype=dtype, device=device)
    if not (device := device or default_gpu()):
        return _of_array(None, x, dtype)
    if 0 < x.size <= _MOST_KEPT:
        return _argument(device, x.tobytes(), x.dtype, x.shape, dtype)
    return _new(_of_array, device, x, dtype)


def changing_on(values: tuple[float, ...], dtype: torch.dtype, device: Any) -> Tensor:
    """For a few numbers that may differ at each call, and so could wait at each."""
    if device.type == "cpu" or private.is_intercepted():
        return constant_on(values, dtype, device)
    with private.untransformed():
        return _written_by_kernels(_of_numbers("cpu", values, dtype, 0), device)


def moved(x: Tensor, device: torch.device | None) -> Tensor:
    """`x.to(device)`, with no copy from the host where one can be avoided."""
    if device is None or not x.is_cpu or device.type == "cpu":
        return x.to(device)
    if x.ndim == 0 and not (private.is_batched_at_any_level(x) or x.is_complex()):
        return torch.ones((), dtype=x.dtype, device=device) * x  # as a kernel's argument
    is_constant = private.is_eager() and not (x.requires_grad and torch.is_grad_enabled())
    if is_constant and memory_of(x) and x.dtype != torch.bfloat16:  # which NumPy lacks
        return array_on(x.numpy(force=True), x.dtype, device)
    return x.to(device)
