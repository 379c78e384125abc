"""Where in the user's code an operation stands, from the stack at the time that it ran."""

import dataclasses
import enum
import functools
import inspect
import traceback
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

from quatjax._api.source_files import is_pythons_own

_QUATJAX = Path(__file__).parents[1]
_FRAMEWORKS = "jax", "jaxlib", "numpy", "torch"


@dataclasses.dataclass(frozen=True)
class Frame:
    file: str
    line: int
    function: str = dataclasses.field(compare=False)


class Site(NamedTuple):
    frames: tuple[Frame, ...]
    """Those of the user and of the libraries that the user calls, the innermost first."""
    operators: tuple[str, ...]
    """What the innermost one called, then what that called, down to the primitive."""
    is_in_quatjax: bool = False

    @property
    def operator(self) -> str:
        return self.operators[0] if self.operators else ""

    @property
    def is_the_users(self) -> bool:
        """Whether a line of the user's, or of a library, is to answer for it."""
        return bool(self.frames) and not self.is_in_quatjax


class Owner(enum.Enum):
    USER = enum.auto()
    FRAMEWORK = enum.auto()
    QUATJAX = enum.auto()
    CHECKER = enum.auto()


@functools.cache
def _folders() -> dict[Path, Owner]:
    """A folder stands before any that holds it."""
    specs = filter(None, map(find_spec, _FRAMEWORKS))
    return {
        _QUATJAX / "check": Owner.CHECKER,
        _QUATJAX / "torch" / "_checking": Owner.CHECKER,
        _QUATJAX: Owner.QUATJAX,
        **{Path(spec.origin).parent: Owner.FRAMEWORK for spec in specs if spec.origin},
    }


@functools.cache
def owner_of(file: str) -> Owner:
    path = Path(file)
    for folder, owner in _folders().items():
        if path.is_relative_to(folder):
            return owner
    return Owner.FRAMEWORK if is_pythons_own(file) else Owner.USER


def frames_from(innermost: FrameType | None) -> Iterator[Frame]:
    for frame, line in traceback.walk_stack(innermost):
        yield Frame(frame.f_code.co_filename, line, frame.f_code.co_qualname)


def site_of(stack: Iterable[Frame], boundary: str, operators: tuple[str, ...]) -> Site:
    """`stack` runs outwards. The user's function was called from the file `boundary`."""
    frames: list[Frame] = []
    is_in_quatjax = False
    for frame in stack:
        if frame.file == boundary:
            break
        owner = owner_of(frame.file)
        if owner is Owner.USER:
            frames.append(frame)
        elif owner is Owner.QUATJAX and not frames:
            operators, is_in_quatjax = ("quatjax",), True
    return Site(tuple(frames), operators, is_in_quatjax)


def site_of_result(function: Any, operator: str) -> Site:
    """A function's last line, where it returns. A framework's function has none."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    if code is None or owner_of(code.co_filename) is not Owner.USER:
        return Site((), (operator,))
    line = [line for _, _, line in code.co_lines() if line][-1]
    return Site((Frame(code.co_filename, line, code.co_qualname),), (operator,))


def site_of_error(error: BaseException) -> Site:
    """The lines through which the error came up to the checker."""
    summaries = reversed(traceback.extract_tb(error.__traceback__))
    frames = (Frame(x.filename, x.lineno or 0, x.name) for x in summaries)
    users = tuple(x for x in frames if owner_of(x.file) is Owner.USER)
    return Site(users, (type(error).__name__,))
