"""Finds what a function can reach besides its arguments, and the way to each thing.

A *name* is a closed-over variable, a global or a default, of the function or of one that it
names. All else is *deeper state*: attributes and items.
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

import torch

from quatjax._backends.torch.private import MODULE_MEMBERS
from quatjax.torch._fuse.errors import is_library_file

MOST_PLACES, MOST_ITEMS = 20_000, 1_000
PLAIN = frozenset({bool, int, float, str, bytes, type(None), torch.dtype, torch.device})
_RECORDS = torch.nn.Module, types.SimpleNamespace, argparse.Namespace
_OF_EVERY_MODULE = frozenset(vars(torch.nn.Module()))

Getter = Callable[[Any], Any]
Edges = Iterator[tuple[Getter, bool]]
"""Each gets a part of a value, and says whether that is a name."""


class Place(NamedTuple):
    value: Any
    parent: int
    get: Getter
    """From the parent's value."""
    is_name: bool


@functools.lru_cache(512)
def _words_in(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that it reads; then those and its attributes. Nested code counts."""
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


def is_users_function(value: Any) -> bool:
    return inspect.isfunction(value) and not is_library_file(value.__code__.co_filename)


def is_record(value: Any) -> bool:
    """Whether its attributes are searched."""
    return isinstance(value, _RECORDS) or _is_the_users(type(value).__module__)


def is_users_namespace(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        return _is_the_users(value.__name__)
    return isinstance(value, type) and _is_the_users(value.__module__)


def _is_wrapper(value: Any) -> bool:
    """Of another function, as a decorator's result is."""
    own = (
        () if isinstance(value, types.ModuleType | type) else getattr(value, "__dict__", ())
    )
    return isinstance(value, staticmethod | classmethod) or "__wrapped__" in own


def _cell(index: int) -> Getter:
    return lambda function: function.__closure__[index].cell_contents


def _global(name: str) -> Getter:
    return lambda function: function.__globals__[name]


def _own(name: str) -> Getter:
    return lambda x: x.__dict__[name]


def _member(group: str, name: str) -> Getter:
    return lambda module: module.__dict__[group][name]


def _of_class(kind: type, name: str) -> Getter:
    return lambda _: kind.__dict__[name]


def _of_function(function: types.FunctionType) -> Edges:
    yield from ((_cell(k), True) for k in range(len(function.__closure__ or ())))
    yield from ((_global(name), True) for name in _words_in(function.__code__)[0])
    for attribute in ("__defaults__", "__kwdefaults__"):
        if getattr(function, attribute):
            yield attrgetter(attribute), True


def _of_record(value: Any, words: set[str]) -> Edges:
    own = list(getattr(value, "__dict__", ()))
    if isinstance(value, torch.nn.Module):
        yield attrgetter("training"), True
        own = [name for name in own if name not in _OF_EVERY_MODULE]
        for group in MODULE_MEMBERS:
            yield from ((_member(group, name), False) for name in vars(value)[group])
    yield from ((_own(name), False) for name in own)
    for kind in type(value).__mro__:
        if not _is_the_users(kind.__module__):
            continue
        for name, member in vars(kind).items():
            if isinstance(member, types.MemberDescriptorType):  # a slot
                yield attrgetter(name), False
            elif name in words or name == "__call__":
                yield _of_class(kind, name), callable(member)
            elif name == "forward":
                yield _of_class(kind, name), False


def _edges(value: Any, words: set[str]) -> Edges:
    """`words` collects the attributes that the functions may read."""
    if isinstance(value, dict):
        yield from ((itemgetter(k), False) for k in itertools.islice(value, MOST_ITEMS))
    elif isinstance(value, list | tuple):
        yield from ((itemgetter(k), False) for k in range(min(len(value), MOST_ITEMS)))
    elif is_users_function(value):
        words |= _words_in(value.__code__)[1]
        yield from _of_function(value)
    elif isinstance(value, types.MethodType):
        yield from ((attrgetter(x), True) for x in ("__func__", "__self__"))
    elif isinstance(value, functools.partial):
        yield from ((attrgetter(x), True) for x in ("func", "args", "keywords"))
    elif isinstance(value, property):
        yield attrgetter("fget"), False
    elif is_users_namespace(value):
        for name in words & vars(value).keys():
            yield _own(name), inspect.isfunction(vars(value)[name])
    elif _is_wrapper(value):
        yield attrgetter("__wrapped__"), True
    elif is_record(value):
        yield from _of_record(value, words)


def _searched(roots: Sequence[Any], words: set[str]) -> list[Place]:
    places = [Place(x, -1, itemgetter(k), True) for k, x in enumerate(roots)]
    pending, seen = collections.deque(range(len(places))), set()
    while pending and len(places) < MOST_PLACES:
        value, _, _, is_name = places[parent := pending.popleft()]
        if type(value) in PLAIN or isinstance(value, torch.Tensor) or id(value) in seen:
            continue
        seen.add(id(value))
        names: list[int] = []
        for get, is_inner_name in _edges(value, words):
            try:
                places.append(Place(get(value), parent, get, is_name and is_inner_name))
            except (KeyError, ValueError, AttributeError):  # a builtin, or not yet set
                continue
            (names if places[-1].is_name else pending).append(len(places) - 1)
        pending.extendleft(reversed(names))  # so that a name is not first met as deeper
    return places


def places_from(roots: Sequence[Any]) -> tuple[list[Place], set[str]]:
    """The roots come first. With them, the attributes that the functions may read."""
    words = set(_words_in(code)[1] if (code := getattr(roots[0], "__code__", None)) else ())
    while True:
        count, places = len(words), _searched(roots, words)
        if len(words) == count:
            return places, words
