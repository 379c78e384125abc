"""What a traced function has read besides its arguments, and how to read that again.

A search from the function finds the way to each tensor that it closed over, and to each
*name*: a closed-over variable, a global or a default, of the function or of those it names.
"""

import argparse
import collections
import dis
import functools
import inspect
import itertools
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from quatjax._backends.torch import private
from quatjax._backends.torch.fusion.launch import spec_of
from quatjax.torch._fuse.errors import is_library_file

_MOST_SEARCHED, _MOST_ITEMS = 20_000, 1_000
_PLAIN = {bool, int, str, bytes, type(None), torch.dtype, torch.device}
_RECORDS = torch.nn.Module, types.SimpleNamespace, argparse.Namespace
_OF_EVERY_MODULE = frozenset(vars(torch.nn.Module()))


class _Identity:
    """For an object that cannot be hashed."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def key_of(value: Any) -> Any:
    """Equal for two options that make the same graph, with tensors as its inputs."""
    kind = type(value)
    if kind in _PLAIN:
        return kind, value
    if isinstance(value, float):
        return kind, value.hex()
    if isinstance(value, Tensor):
        return Tensor
    if isinstance(value, list | tuple):
        return kind, *map(key_of, value)
    if isinstance(value, dict):
        return kind, *value, *map(key_of, value.values())
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return kind, value


def _is_the_same(value: Any, before: Any) -> bool:
    is_value = type(before) in _PLAIN or isinstance(before, float | tuple | np.generic)
    return is_value and key_of(value) == key_of(before)


@functools.lru_cache(512)
def _words_in(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that it reads, and all names of globals and attributes; nested code too."""
    found = [x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL"]
    words = set(code.co_names)
    for inner in filter(inspect.iscode, code.co_consts):
        found += _words_in(inner)[0]
        words |= _words_in(inner)[1]
    return tuple(dict.fromkeys(found)), frozenset(words)


@functools.lru_cache(512)
def _is_the_users(module: str | None) -> bool:
    path = getattr(sys.modules.get(module or ""), "__file__", None)
    return not is_library_file(path) if path else module not in sys.builtin_module_names


class _Place(NamedTuple):
    value: Any
    parent: int
    get: Callable[[Any], Any]
    """From the parent's value."""
    is_name: bool


Edges = Iterator[tuple[Callable[[Any], Any], bool]]
"""Each gets a part of a value, and says whether that is a name."""


def _of_function(function: types.FunctionType) -> Edges:
    for k in range(len(function.__closure__ or ())):
        yield (lambda f, k=k: f.__closure__[k].cell_contents), True  # type: ignore[misc]
    for name in _words_in(function.__code__)[0]:
        yield (lambda f, name=name: f.__globals__[name]), True  # type: ignore[misc]
    for attribute in ("__defaults__", "__kwdefaults__"):
        if getattr(function, attribute):
            yield attrgetter(attribute), True


def _of_object(value: Any, words: set[str]) -> Edges:
    own, kind = getattr(value, "__dict__", {}), type(value)
    if isinstance(value, torch.nn.Module):
        yield attrgetter("training"), True
        own = own.keys() - _OF_EVERY_MODULE
        for place, members in private.members_of(value).items():
            for k in members:
                yield (lambda x, a=place, k=k: x.__dict__[a][k]), False  # type: ignore[misc]
    for name in own:
        yield (lambda x, name=name: x.__dict__[name]), False  # type: ignore[misc]
    for base in kind.__mro__:
        if _is_the_users(base.__module__):
            for name, member in vars(base).items():
                if isinstance(member, types.MemberDescriptorType):
                    yield attrgetter(name), False
                elif name in words or name in ("__call__", "forward"):
                    is_name = name in words or name == "__call__"
                    yield (
                        (lambda _, x=base, k=name: x.__dict__[k]),
                        is_name and callable(member),
                    )  # type: ignore[misc]


def _edges(value: Any, words: set[str]) -> Edges:
    """`words` are the attributes that the functions so far may have read."""
    if isinstance(value, dict):
        yield from ((itemgetter(k), False) for k in itertools.islice(value, _MOST_ITEMS))
    elif isinstance(value, list | tuple):
        yield from ((itemgetter(k), False) for k in range(min(len(value), _MOST_ITEMS)))
    elif isinstance(value, types.FunctionType) and not is_library_file(
        value.__code__.co_filename
    ):
        words |= _words_in(value.__code__)[1]
        yield from _of_function(value)
    elif isinstance(value, types.MethodType):
        yield from ((attrgetter(x), True) for x in ("__func__", "__self__"))
    elif isinstance(value, functools.partial):
        yield from ((attrgetter(x), True) for x in ("func", "args", "keywords"))
    elif isinstance(value, property):
        yield attrgetter("fget"), False
    elif isinstance(value, types.ModuleType | type):
        if _is_the_users(value.__module__ if isinstance(value, type) else value.__name__):
            for name in words & vars(value).keys():
                yield attrgetter(name), inspect.isfunction(vars(value)[name])
    elif isinstance(value, staticmethod) or "__wrapped__" in getattr(value, "__dict__", ()):
        yield attrgetter("__wrapped__"), True
    elif isinstance(value, _RECORDS) or _is_the_users(type(value).__module__):
        yield from _of_object(value, words)


def _search(roots: Sequence[Any], has_tensors: bool) -> list[_Place]:
    """Names first. Without tensors to find, nothing else."""
    places = [_Place(x, -1, itemgetter(k), True) for k, x in enumerate(roots)]
    pending, words = collections.deque(range(len(places))), set[str]()
    seen: set[int] = set()
    while pending and len(places) < _MOST_SEARCHED:
        value, _, _, is_name = places[parent := pending.popleft()]
        if type(value) in _PLAIN or isinstance(value, Tensor | float) or id(value) in seen:
            continue
        seen.add(id(value))
        named = []
        for get, is_inner_name in _edges(value, words):
            if has_tensors or is_inner_name:
                try:
                    places.append(
                        _Place(get(value), parent, get, is_name and is_inner_name)
                    )
                except (KeyError, ValueError, AttributeError):  # a builtin, or not yet set
                    continue
                (named if places[-1].is_name else pending).append(len(places) - 1)
        pending.extendleft(reversed(named))
    return places


def _values(x: Tensor) -> Any:
    """Of integers or booleans, if they can be read."""
    if x.is_floating_point() or not spec_of(x):
        return None
    with private.unwatched():
        return x.tolist()


class _Input:
    """A closed-over tensor as it was: its form, and the values of a pinned one."""

    def __init__(self, x: Tensor, slots: list[int], is_pinned: bool) -> None:
        self.slots, self.is_pinned = slots, is_pinned
        self.shape, self.dtype = tuple(map(int, x.shape)), x.dtype
        self.values = _values(x) if is_pinned else None
        self.tensor = x if not slots or (is_pinned and not x.is_cpu) else None
        """Held if no way leads to it, or if reading its values would wait for a device."""
        self.version = private.version_of(x)

    def fits(self, x: Any) -> bool:
        if not isinstance(x, Tensor) or x.dtype != self.dtype or x.shape != self.shape:
            return False
        if not self.is_pinned:
            return True
        if x is self.tensor and not x.is_cpu and private.version_of(x) == self.version:
            return True
        return bool(_values(x) == self.values)


class Closure:
    def __init__(
        self, roots: Sequence[Any], tensors: Sequence[Tensor], pinned: Sequence[Tensor]
    ) -> None:
        """The `roots` are the function, its options, and its `self` if it has one."""
        places = _search(roots, bool(tensors or pinned))
        self._reads: list[tuple[int, Callable[[Any], Any]]] = []
        slots = {k: k for k in range(len(roots))}

        def slot_of(k: int) -> int:
            if k not in slots:
                self._reads.append((slot_of(places[k].parent), places[k].get))
                slots[k] = len(slots)
            return slots[k]

        ways: dict[int, list[int]] = {id(x): [] for x in (*tensors, *pinned)}
        self._names: list[tuple[int, Any]] = []
        self._unused: list[int] = []
        for k, (value, parent, _, is_name) in enumerate(places):
            if id(value) in ways:
                ways[id(value)].append(slot_of(k))
            elif is_name and isinstance(value, Tensor):
                self._unused.append(slot_of(k))
            elif is_name and parent >= 0:
                self._names.append((slot_of(k), value))
        self._inputs = [_Input(x, ways[id(x)], False) for x in tensors]
        self._inputs += [_Input(x, ways[id(x)], True) for x in pinned]
        self.lasts = all(x.slots or spec_of(x.tensor) for x in self._inputs)
        """False if it would hold on to a tensor that belongs to a transformation."""

    def tensors_now(self, roots: Sequence[Any]) -> list[Tensor] | None:
        """None if a name has been bound anew, so that the function must be traced again."""
        values, found = list(roots), []
        try:
            for parent, get in self._reads:
                values.append(get(values[parent]))
        except (LookupError, ValueError, AttributeError, TypeError):
            return None
        for slot, before in self._names:
            if values[slot] is not before and not _is_the_same(values[slot], before):
                return None
        for slot in self._unused:
            if not isinstance(values[slot], Tensor):
                return None
        for own in self._inputs:
            x = values[own.slots[0]] if own.slots else own.tensor
            if not own.fits(x) or any(values[k] is not x for k in own.slots[1:]):
                return None
            if not own.is_pinned:
                found.append(x)
        return found  # type: ignore[return-value]
