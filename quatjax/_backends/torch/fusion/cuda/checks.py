"""Runs a kernel on hard inputs, with a tail and strides, beside PyTorch's operators."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.torch.fusion.cuda import reference
from quatjax._compiler.cuda.elementwise import BLOCK, walks
from quatjax._compiler.cuda.interpreter import COMMON, FIRST_TOTALS, Nest
from quatjax._compiler.ir import Listing
from quatjax._compiler.layouts import Layout, Shape, Signature
from quatjax._compiler.operations import Op

_BATCH = 5, 3, 2, 9  # two blocks and a tail, on axes that cannot be merged
_PROBLEMS, _LANES, _ROUNDS = 43, 8, 5  # a tail of problems, and one of each shared loop
_UNTOUCHED = -12345.0


def _strided(rows: Tensor, element: Shape) -> Tensor:
    """The same numbers, with their axes reversed in memory and a gap after each."""
    shape = *_BATCH, *element
    memory = rows.new_full((*shape[::-1], 2), math.nan)[..., 0]
    return memory.permute(*range(len(shape))[::-1]).copy_(rows.reshape(shape))


def check_listing(
    launch: Callable[[Sequence[Tensor], int, Sequence[int]], None],
    listing: Listing,
    signature: Signature,
    like: Tensor,
) -> None:
    """`launch` takes the inputs and outputs, the count of elements, and the walks."""
    count, known = math.prod(_BATCH), len(signature.inputs)
    rows, sizes = reference.hard_numbers(signature.inputs, count, like), signature.sizes
    inputs = list(map(_strided, rows.split(sizes[:known], 1), signature.inputs))
    layouts = [Layout(tuple(x.shape), x.stride(), x.ndim - len(_BATCH)) for x in inputs]
    outputs = [like.new_full((count + BLOCK, x), _UNTOUCHED) for x in sizes[known:]]
    wanted = torch.cat(outputs, 1)
    launch([*inputs, *outputs], count, walks(_BATCH, layouts) or ())
    for k, x in enumerate(reference.on_operators(listing, rows.unbind(1), like)):
        wanted[:count, k] = x
    reference.require_agreement(torch.cat(outputs, 1), wanted)


def _extents(nest: Nest) -> Shape:
    return tuple(_ROUNDS if k == nest.longest else 2 for k in range(nest.rank))


def _strides(nest: Nest) -> list[Shape]:
    """Of each walk over those extents."""
    strides = [Layout.contiguous(_extents(nest), ()).strides] * (max(nest.walks) + 1)
    for k, (_, reducer) in enumerate(nest.body.stores, nest.body.loads):
        if reducer:
            walk = nest.walks[k]
            strides[walk] = strides[walk][: nest.kept] + (0,) * nest.reduced
    return strides


def _evaluate(nest: Nest, operands: Sequence[Tensor], slacks: Sequence[Tensor]) -> None:
    """Write what it must store. A sum has a slack, for its order is not the kernel's."""
    like, loads, stores = operands[0], nest.body.loads, nest.body.stores
    firsts = [like.new_full((), FIRST_TOTALS[x]) for _, x in stores if x]
    listing = nest.body.listing(like.itemsize)
    found = reference.on_operators(listing, [*operands[:loads], *firsts], like)
    reduced = tuple(range(-nest.reduced, 0))
    total: Any = ..., *[0] * nest.reduced  # all places along those axes are one
    for k, (x, (_, reducer)) in enumerate(zip(found, stores, strict=True), loads):
        terms = x.expand_as(like)
        if reducer is Op.ADD:
            most = math.prod(_extents(nest)[nest.kept :]) * 2 * torch.finfo(like.dtype).eps
            operands[k][total] = terms.sum(reduced)
            slacks[k][total] = most * terms.abs().sum(reduced)
        elif reducer:
            operands[k][total] = terms.amax(reduced)
        else:
            operands[k].copy_(terms)


def _between_moves(words: list[int], size: int) -> list[int]:
    """All of home 0 is fetched first and put back last, unless a branch or a jump fails."""
    jump, if_none, fetch, put = map(COMMON.index, ("jump", "if_none", "fetch", "put"))
    start = 11
    end = start + len(words) + 4
    first = (fetch, 0, size, 0), (if_none, end, 0), (jump, start), (jump, end)
    return [*itertools.chain(*first), *words, put, 0, size, 0]


def check_script(
    run: Callable[[list[int], int, Tensor], None], nests: Sequence[Nest], like: Tensor
) -> None:
    """Each nest runs once, on operands of its own.

    `run` takes a program's words, its count of lanes, and a home as large as its workspace.
    """
    sizes = [1] + [math.prod(_extents(nest)) for nest in nests for _ in nest.walks]
    memory = reference.hard_numbers([(x,) for x in sizes], _PROBLEMS, like)
    memory[:, 0] = 1  # a flag that is set
    wanted, slack = memory.clone(), torch.zeros_like(memory)
    starts, size, words = itertools.accumulate(sizes), memory.shape[1], list[int]()
    for routine, nest in enumerate(nests, len(COMMON)):
        extents, strides = _extents(nest), _strides(nest)
        offsets = list(itertools.islice(starts, len(nest.walks)))
        words += [routine, *extents]
        words += [x * _LANES * like.itemsize for x in itertools.chain(*strides, offsets)]
        views = [
            ((_PROBLEMS, *extents), (size, *strides[k]), offset)
            for k, offset in zip(nest.walks, offsets, strict=True)
        ]
        _evaluate(nest, *([x.as_strided(*view) for view in views] for x in (wanted, slack)))
    run(_between_moves(words, size), _LANES, memory)
    reference.require_agreement(memory, wanted, slack)
