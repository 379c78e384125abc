"""Moving data between tensors and JAX arrays without copies, and without aliases."""

from collections.abc import Sequence
from typing import Any

import jax
from torch import Tensor
from torch.utils.dlpack import from_dlpack

_PLATFORMS = {"cpu": "cpu", "cuda": "gpu"}


def require_reachable(function: str, tensors: Sequence[Tensor]) -> None:
    devices = {x.device for x in tensors}
    if len(devices) > 1:
        listed = " and ".join(sorted(map(str, devices)))
        raise ValueError(f"{function}: the tensors must be on one device, got {listed}")
    for device in devices:
        try:
            jax.devices(_PLATFORMS[device.type])
        except (KeyError, RuntimeError):
            raise ValueError(
                f"{function}: JAX cannot reach the device {device}; move the tensors to "
                "the CPU, or install a jaxlib for that device"
            ) from None


def to_jax(x: Any) -> Any:
    if not isinstance(x, Tensor):
        return x
    return jax.dlpack.from_dlpack(x.detach().resolve_conj().resolve_neg().contiguous())


def to_tensors(arrays: Sequence[Any], sources: Sequence[Any]) -> tuple[Tensor, ...]:
    """Finished results that share memory with neither `sources` nor each other."""
    taken = {x.unsafe_buffer_pointer() for x in sources if isinstance(x, jax.Array)}
    tensors = []
    for array in arrays:
        # Until it is ready JAX may still be reading an input that the caller will change.
        tensor = from_dlpack(array.block_until_ready())
        tensors.append(tensor.clone() if tensor.data_ptr() in taken else tensor)
        taken.add(tensor.data_ptr())
    return tuple(tensors)
