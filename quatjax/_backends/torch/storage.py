"""A tensor can lack its memory: a lazy zero, or a view whose storage has been freed."""

import functools

from torch import Tensor


@functools.lru_cache(512)
def _span(shape: tuple[int, ...], strides: tuple[int, ...]) -> int:
    """How many numbers lie from a tensor's first to its last."""
    pairs = zip(shape, strides, strict=True)
    return 0 if 0 in shape else 1 + sum((size - 1) * stride for size, stride in pairs)


def memory_of(x: Tensor) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """Its shape and strides; None if it has no memory of its own, as a wrapper has none.

    If its storage is too small, this raises as PyTorch's views do. Its arithmetic, like a
    loop, would read past the end.
    """
    try:
        shape, strides, storage = x.shape, x.stride(), x.untyped_storage()
        start, span = storage.data_ptr(), _span(shape, strides)
    except RuntimeError:
        return None
    if (x.storage_offset() + span) * x.itemsize > storage.nbytes():
        x.as_strided(shape, strides)
    return (shape, strides) if start or not span else None
