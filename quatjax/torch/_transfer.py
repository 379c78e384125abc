"""Moving data between tensors and JAX arrays without copies, and without aliases."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from torch import Tensor
from torch.utils.dlpack import from_dlpack

from quatjax._backends.torch.storage import memory_of

_PLATFORMS = {"cpu": "cpu", "cuda": "gpu"}


_first_process = functools.cache(os.getpid)


def require_unforked() -> None:
    if _first_process() != os.getpid():
        raise RuntimeError(
            "wrap: JAX would hang in this forked process; use the qt functions here, or "
            'give the DataLoader multiprocessing_context="spawn"'
        )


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
    """In JAX's present mode, which may narrow floats but must not change an integer."""
    if isinstance(x, Tensor):
        memory_of(x)  # which raises if that has been freed
    if isinstance(x, Tensor | np.ndarray) and str(x.dtype).endswith("int64"):
        values = np.asarray(x.cpu() if isinstance(x, Tensor) else x)
        changed = values.astype(jax.dtypes.canonicalize_dtype(values.dtype)) != values
        if changed.any():
            raise ValueError(
                f"wrap: the integer {values[changed][0]} needs 64 bits, but JAX runs in "
                "32-bit mode for this call; pass a float64 tensor, or subtract an origin"
            )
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
