"""What a script is made of, and the `Script` that collects it."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from quatjax._compiler.ir import Listing
from quatjax._compiler.layouts import Shape
from quatjax._compiler.operations import Op


@dataclasses.dataclass(eq=False, slots=True)
class Buffer:
    """The numbers of one array. Booleans and integers are held as floats."""

    size: int


class View(NamedTuple):
    """Where a statement finds an operand's number at each place of its shape."""

    buffer: Buffer
    offset: int
    strides: Shape


Source: TypeAlias = View | str
"""A constant is held as text, as in a listing."""


class Statement(NamedTuple):
    """At each place of a shape, an operation or a lowered listing; for None, a copy."""

    work: Op | Listing | None
    shape: Shape
    """It has no axis of size 1."""
    reads: tuple[Source, ...]
    writes: tuple[View, ...]
    reducer: Op = Op.ADD
    """What combines the results along the axes on which a write has stride 0."""


class Branch(NamedTuple):
    flag: View
    chosen: "Block"
    otherwise: "Block"


class WhileLoop(NamedTuple):
    """It runs the body and then the update, for as long as the flag is set in any lane.

    Only the update writes to buffers that have been written before.
    """

    flag: View
    body: "Block"
    update: "Block"
    is_ragged: bool
    """Whether some problems may need many more rounds than others."""


Block: TypeAlias = list[Statement | Branch | WhileLoop]

_current: contextvars.ContextVar["Script"] = contextvars.ContextVar("quatjax_script")
current = _current.get


class Script:
    """Its statements, in a float type of `itemsize` bytes."""

    def __init__(self, itemsize: int) -> None:
        self.itemsize, self.dtype = itemsize, np.dtype(f"f{itemsize}")
        self.block: Block = []
        """The one that is being written."""
        self.known: dict[Any, Any] = {}
        """The results that this block can use again, by how they were computed."""
        self.tables: dict[bytes, Buffer] = {}

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    @contextlib.contextmanager
    def inner_block(self) -> Iterator[Block]:
        outer = self.block, self.known
        self.block, self.known = [], dict(self.known)
        yield self.block
        self.block, self.known = outer

    def table(self, numbers: NDArray[Any]) -> Buffer:
        """An input that holds these constants."""
        key = numbers.astype(self.dtype).tobytes()
        return self.tables.setdefault(key, Buffer(numbers.size))
