"""Nests of symbolic arrays as flat lists of numbers, which is all that a listing knows."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

from quatjax._backends.vector import Vector
from quatjax._compiler.ir import Node, Tape
from quatjax._compiler.layouts import Shape
from quatjax._compiler.operations import Op
from quatjax._compiler.tracing import Complex, Symbolic


class Element(NamedTuple):
    """One element of an array. Integers and booleans are held as floats."""

    shape: Shape
    kind: str = "f"  # as in NumPy

    @property
    def real_shape(self) -> Shape:
        return (*self.shape, 2) if self.kind == "c" else self.shape


class Nest(NamedTuple):
    container: Any
    """Its type: a tuple, a list, a `Vector`, a dict or None."""
    children: tuple["Structure", ...]
    keys: tuple[Any, ...] = ()


Structure: TypeAlias = Element | Nest


def _children(tree: Any) -> Iterable[Any]:
    return tree.values() if isinstance(tree, dict) else () if tree is None else tree


def structure_of(tree: Any) -> Structure:
    if isinstance(tree, Symbolic):
        return Element(tree.shape, tree.dtype.kind)
    keys = tuple(tree) if isinstance(tree, dict) else ()
    return Nest(type(tree), tuple(map(structure_of, _children(tree))), keys)


def elements_in(structure: Structure) -> list[Element]:
    if isinstance(structure, Element):
        return [structure]
    return [x for child in structure.children for x in elements_in(child)]


def arrays_in(tree: Any) -> list[Symbolic]:
    if isinstance(tree, Symbolic):
        return [tree]
    return [x for child in _children(tree) for x in arrays_in(child)]


def _numbers(x: Symbolic) -> Iterable[Node]:
    if x.dtype.kind == "b":
        return [cell.select(1, 0) for cell in x.cells.flat]
    return itertools.chain(*x.cells.flat) if x.dtype.kind == "c" else x.cells.flat


def numbers_in(tree: Any) -> list[Node]:
    return [node for x in arrays_in(tree) for node in _numbers(x)]


def nested(structure: Structure, arrays: Iterator[Any]) -> Any:
    """The nest, with the next of `arrays` in place of each element."""
    if isinstance(structure, Element):
        return next(arrays)
    container, children, keys = structure
    items = [nested(x, arrays) for x in children]
    if issubclass(container, dict):
        return container(zip(keys, items, strict=True))
    if container is type(None):
        return None
    return (
        Vector(items)
        if container is Vector
        else getattr(container, "_make", container)(items)
    )


def array_of(
    tape: Tape, element: Element, numbers: Iterator[Node], batch: Shape = ()
) -> Symbolic:
    """From the next of `numbers`."""
    shape, kind = (*batch, *element.shape), element.kind
    cells: Iterator[Any] = map(Complex, numbers, numbers) if kind == "c" else numbers
    if kind == "b":
        cells = (x.to(Op.NE, 0) for x in cells)
    dtype = {"b": bool, "i": "i8", "c": f"c{2 * tape.itemsize}"}.get(kind)
    return Symbolic.of(tape, list(itertools.islice(cells, math.prod(shape))), shape, dtype)


def rebuilt(tape: Tape, structure: Structure, numbers: Iterable[Node]) -> Any:
    """It undoes `numbers_in`."""
    rest = iter(numbers)
    return nested(structure, (array_of(tape, x, rest) for x in elements_in(structure)))


def as_inputs(tape: Tape, structure: Structure, operation: Op = Op.INPUT) -> Any:
    return rebuilt(tape, structure, map(tape.input, itertools.repeat(operation)))
