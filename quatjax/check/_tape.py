"""One run of a function or of its derivative, operation by operation, in NumPy."""

import collections
import enum
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from quatjax.check._sites import Site

Arrays: TypeAlias = Sequence[NDArray[Any]]
_MOST_WORK = 200_000  # operations in one run, which is a minute or so
_ENTRIES = 200  # count as one operation more, so that a tape fits in memory


class Role(enum.Enum):
    """What an operation can do to a derivative."""

    SELECT = enum.auto()
    """A `where`, of the condition, the value if false, and the value if true."""
    DECISION = enum.auto()
    """A comparison, a sign, a rounding or an index, whose derivative is zero."""
    CLAMP = enum.auto()
    """Each entry of the result is that of one of its inputs."""
    KINK = enum.auto()
    """It has one where its result is zero, as `abs` and `norm` have."""
    STOP = enum.auto()
    """It passes a value on without its derivative."""
    SUM = enum.auto()
    """Its terms may cancel."""
    OTHER = enum.auto()


class Operation(NamedTuple):
    site: Site
    turn: int
    """How often an operation with this role has run at this site before."""
    role: Role
    inputs: Arrays
    outputs: Arrays
    writers: Sequence[tuple[int, ...]]
    """For each input, the places on the tape of the operations that wrote it."""

    @property
    def key(self) -> tuple[Site, Role, int]:
        """It finds the same operation in another run."""
        return self.site, self.role, self.turn

    @property
    def is_a_where(self) -> bool:
        return self.role is Role.SELECT and len(self.inputs) == 3

    @property
    def is_a_comparison(self) -> bool:
        return self.role is Role.DECISION and self.outputs[0].dtype.kind != "f"


Alter: TypeAlias = Callable[[Operation], Arrays | None]
"""It may give an operation other outputs, with which the run goes on."""


class RuleCall(NamedTuple):
    """A call of a function that has a custom derivative rule."""

    site: Site
    rule: Callable[..., Any]
    function: Callable[..., Any]
    """It takes the `arguments`, and holds whatever else the call had."""
    arguments: Arrays

    @property
    def key(self) -> Hashable:
        """The same for the calls of one rule from one line, in any run."""
        return self.site, getattr(self.rule, "__code__", None)


class TooLongError(Exception):
    """The run has more operations than are worth following."""


class Tape:
    def __init__(self, alter: Alter | None = None) -> None:
        self.operations: list[Operation] = []
        self.rule_calls: list[RuleCall] = []
        self.work = 0
        self._alter = alter
        self._turns = collections.Counter[tuple[Site, Role]]()
        self._writers: dict[Hashable, tuple[int, ...]] = {}

    def record(
        self,
        site: Site,
        role: Role,
        inputs: Arrays,
        outputs: Arrays,
        reads: Sequence[Hashable],
    ) -> Arrays | None:
        """The outputs to use instead, if any. `reads` names the memory of each input."""
        self.work += 1 + sum(x.size for x in (*inputs, *outputs)) // _ENTRIES
        if self.work > _MOST_WORK:
            raise TooLongError
        writers = [self._writers.get(memory, ()) for memory in reads]
        operation = Operation(site, self._turns[site, role], role, inputs, outputs, writers)
        self._turns[site, role] += 1
        self.operations.append(operation)
        return self._alter(operation) if self._alter else None

    def downstream_of(self, line: Site) -> set[int]:
        """The places of the line's operations, and of all that use their results."""
        found = set[int]()
        for place, x in enumerate(self.operations):
            if x.site.frames == line.frames or any(found & set(y) for y in x.writers):
                found.add(place)
        return found

    def sites_of(self, places: Iterable[int]) -> list[Site]:
        return [self.operations[k].site for k in places]

    def wrote(self, memory: Hashable) -> None:
        """Note that the last operation wrote there."""
        self._writers[memory] = (*self._writers.get(memory, ()), len(self.operations) - 1)
