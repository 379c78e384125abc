"""A program as one operator, which `torch.compile` calls and does not look into."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from quatjax._backends.torch.fusion.launch import Batches, launched, on_operators
from quatjax._backends.torch.fusion.programs import Program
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


def _run(key: str, tensors: list[Tensor], sizes: list[int]) -> list[Tensor]:
    return launched(_programs[key][0], _batches(key, sizes), tensors)


@torch.library.register_fake("quatjax::loop", lib=_library)
def _results(key: str, tensors: list[Tensor], sizes: list[int]) -> list[Tensor]:
    pairs = zip(_batches(key, sizes), _programs[key][0].signature.outputs, strict=True)
    return [tensors[0].new_empty((*batch, *element)) for batch, element in pairs]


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
