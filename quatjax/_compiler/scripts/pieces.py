"""A listing as statements: what does not change along an axis stays out of its loop."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

from quatjax._compiler.booleans import as_number, truth
from quatjax._compiler.ir import Listing, Node, Tape, evaluated
from quatjax._compiler.llvm.printer import MOST_IN_ONE_PIECE
from quatjax._compiler.lowering import lowered
from quatjax._compiler.operations import GIVES, Kind, Op
from quatjax._compiler.scripts.arrays import Scripted, broadcast_shapes, empty, write
from quatjax._compiler.staging import size_of


class _Piece(NamedTuple):
    """Its operands have numbers: the listing's inputs, its outputs, then those between."""

    axes: int
    """A bit for each axis along which it changes."""
    listing: Listing
    reads: list[int]
    writes: list[int]


def _sorted_into_pieces(
    listing: Listing, axes: dict[Node, int], whole: int
) -> list[tuple[int, list[Node]]]:
    """In order. The last has the `whole` shape, though it may have no node."""
    by_axes: dict[int, list[Node]] = {whole: []}
    for node in listing.nodes:
        axes[node] = functools.reduce(operator.or_, map(axes.get, node.arguments), 0)
        if node.arguments:
            by_axes.setdefault(axes[node], []).append(node)
    found: list[tuple[int, list[Node]]] = []
    for own, nodes in sorted(by_axes.items()):
        found.append((own, []))
        size = 0
        for node in nodes:
            size += size_of(node)
            if size > MOST_IN_ONE_PIECE and node.operation is not Op.RESULT:
                found.append((own, []))
                size = size_of(node)
            found[-1][1].append(node)
    return found


@functools.lru_cache(256)
def _pieces(listing: Listing, input_axes: tuple[int, ...], whole: int) -> list[_Piece]:
    listing = lowered(listing)
    axes = dict(zip(listing.inputs, input_axes, strict=True))
    groups = _sorted_into_pieces(listing, axes, whole)
    owner = {node: k for k, (_, nodes) in enumerate(groups) for node in nodes}
    results: list[list[tuple[Node, int]]] = [[] for _ in groups]
    for place, x in enumerate(listing.outputs, len(listing.inputs)):
        results[owner[x] if x in owner and axes[x] == whole else -1].append((x, place))

    places = dict(zip(listing.inputs, itertools.count()))
    fresh, reads = itertools.count(len(places) + len(listing.outputs)), []
    for k, (_, nodes) in enumerate(groups):
        used = [x for node in nodes for x in node.arguments] + [x for x, _ in results[k]]
        reads.append([x for x in dict.fromkeys(used) if owner.get(x) != k])
        for x in reads[-1]:
            if x in owner and x not in places:
                places[x] = next(fresh)
                results[owner[x]].append((x, places[x]))

    pieces = []
    for (own, nodes), given, wanted in zip(groups, reads, results, strict=True):
        tape = Tape(listing.itemsize)
        values = {x: tape.input() if x in places else tape.copy(x, ()) for x in given}
        values |= {x: truth(values[x]) for x in given if GIVES[x.operation] is Kind.BOOLEAN}
        evaluated(nodes, values, tape.copy)
        piece = Listing(tape, [as_number(values[x]) for x, _ in wanted])
        inputs = [places[x] for x in given if x in places]
        pieces.append(_Piece(own, piece, inputs, [place for _, place in wanted]))
    return pieces


def write_listing(
    listing: Listing, operands: Sequence[Scripted], results: Sequence[Scripted]
) -> None:
    """An array for each input and each output. The results are summed where smaller."""
    whole = broadcast_shapes(*{x.shape for x in itertools.chain(operands, results)})

    def axes_of(x: Scripted) -> int:
        pairs = enumerate(zip(x.shape[::-1], x.strides[::-1], strict=True))
        return sum(1 << k for k, (size, stride) in pairs if size > 1 and stride)

    def shape_of(axes: int) -> tuple[int, ...]:
        return tuple(x if axes >> k & 1 else 1 for k, x in enumerate(whole[::-1]))[::-1]

    every = sum(1 << k for k, size in enumerate(whole[::-1]) if size > 1)
    arrays = dict(enumerate(itertools.chain(operands, results)))
    for axes, piece, reads, writes in _pieces(
        listing, tuple(map(axes_of, operands)), every
    ):
        shape = shape_of(axes)
        arrays |= {k: empty(shape) for k in writes if k not in arrays}
        given = [
            arrays[k].like(shape, arrays[k].broadcast_to(whole).strides) for k in reads
        ]
        write(piece, given, [arrays[k] for k in writes])
