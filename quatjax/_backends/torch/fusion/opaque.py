"""A program as one operator, which `torch.compile` calls and does not look into."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.torch.fusion.launch import (
    KEPT,
    Batches,
    launched,
    launcher,
    on_operators,
)
from quatjax._backends.torch.fusion.programs import Program
from quatjax._backends.torch.fusion.targets import Launcher
from quatjax._compiler.ir import UnfusableError
from quatjax._compiler.lowering import lowered

_programs: dict[str, tuple[Program, tuple[int, ...]]] = {}
"""With the ranks of their outputs' batches. A compiled graph may name one at any time."""

_library = torch.library.Library("quatjax", "FRAGMENT")
_library.define(
    "loop(str key, Tensor[] tensors, SymInt[] sizes) -> Tensor[]",
    tags=(torch.Tag.flexible_layout,),
)


def _batches(key: str, sizes: Sequence[int]) -> Batches:
    rest = iter(sizes)
    return tuple(tuple(itertools.islice(rest, rank)) for rank in _programs[key][1])


@functools.lru_cache(KEPT)
def _launcher(key: str, sizes: tuple[int, ...], *specs: Any) -> Launcher:
    program, batches = _programs[key][0], _batches(key, sizes)
    if all(dtype == program.dtype for _, _, dtype in specs):
        return launcher(program, batches, *specs)
    return functools.partial(launched, program, batches)


def _run(key: str, tensors: list[Tensor], sizes: list[int]) -> list[Tensor]:
    """A short cut past `launched`, for the dispatcher has resolved any lazy view."""
    specs = [(x.shape, x.stride(), x.dtype) for x in tensors]
    return _launcher(key, tuple(sizes), *specs)(tensors)


def _results(key: str, tensors: list[Tensor], sizes: list[int]) -> list[Tensor]:
    program, _ = _programs[key]
    pairs = zip(_batches(key, sizes), program.signature.outputs, strict=True)
    return [
        tensors[0].new_empty((*batch, *element), dtype=program.dtype)
        for batch, element in pairs
    ]


torch.library.register_fake("quatjax::loop", _results, lib=_library)
_library.impl("loop", _run, "CompositeExplicitAutograd")


def in_the_graph(
    program: Program, batches: Batches, tensors: Sequence[Tensor]
) -> list[Tensor]:
    try:
        listing = lowered(program.listing, program.most_nodes)
    except UnfusableError:
        return on_operators(program, batches, tensors)
    ranks = tuple(map(len, batches))
    # By what it computes, so that a graph from Inductor's cache on disk finds the same.
    key = (
        f"{listing.digest[:32]} {tensors[0].device.type} {tuple(program.signature)} {ranks}"
    )
    _programs.setdefault(key, (program, ranks))
    results: list[Tensor] = torch.ops.quatjax.loop(
        key, tensors, list(itertools.chain(*batches))
    )
    return results
