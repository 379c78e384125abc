"""A fused function run as its own Python, so that the checker can find a line in it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import torch

from quatjax.torch._fuse.signature import as_tensors, element_ranks, names_of

is_wanted = ContextVar("is_wanted", default=False)


@contextlib.contextmanager
def wanted() -> Iterator[None]:
    token = is_wanted.set(True)
    try:
        yield
    finally:
        is_wanted.reset(token)


def mapped(function: Callable[..., Any], text: str, args: Sequence[Any]) -> Any:
    """It raises a `RuntimeError` for what only a trace can do, such as a write in place."""
    tensors = as_tensors("fuse", names_of(function, len(args), 0), args)
    cuts = [
        (x, x.ndim - rank) for x, rank in zip(tensors, element_ranks(text), strict=True)
    ]
    batch = torch.broadcast_shapes(*(x.shape[:cut] for x, cut in cuts))
    for _ in batch:
        function = torch.func.vmap(function)
    return function(*(x.expand((*batch, *x.shape[cut:])) for x, cut in cuts))
