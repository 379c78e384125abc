"""A view can outlive its memory, as when sharded training frees a parameter's storage."""

import functools

from torch import Tensor


@functools.lru_cache(512)
def _span(shape: tuple[int, ...], strides: tuple[int, ...]) -> int:
    """How many numbers lie from a tensor's first to its last."""
    pairs = zip(shape, strides, strict=True)
    return 0 if 0 in shape else 1 + sum((size - 1) * stride for size, stride in pairs)


def require_storage(x: Tensor) -> None:
    """Raise as PyTorch's views do. Its arithmetic, like a loop, would read past the end."""
    try:
        shape, strides, room = x.shape, x.stride(), x.untyped_storage().nbytes()
    except RuntimeError:  # it has no memory of its own
        return
    if (x.storage_offset() + _span(shape, strides)) * x.itemsize > room:
        x.as_strided(shape, strides)
