"""What a trace has read besides its arguments, and whether that still holds."""

import functools
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from quatjax._backends.torch import private
from quatjax._backends.torch.fusion.launch import spec_of
from quatjax.kinematics import Robot
from quatjax.torch._fuse import search
from quatjax.torch._fuse.search import PLAIN, Getter, Place

_STATELESS = {"torch", "quatjax", "numpy", "math", "builtins", "operator", "_operator"}
_STATELESS |= {"functools", "itertools"}
_OPAQUE = object()


class _Identity:
    """For an object that cannot be hashed."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def key_of(value: Any) -> Any:
    """Equal for two options that make the same graph, whose inputs their tensors are."""
    kind = type(value)
    if kind in PLAIN:
        return kind, value.hex() if kind is float else value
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


def _name_key(value: Any) -> Any:
    """What cannot change is known by its value, and all else by its identity."""
    kind: Any = type(value)
    if kind in PLAIN or isinstance(value, Tensor | tuple | np.generic):
        return key_of(value)
    return value if kind.__eq__ is object.__eq__ else _Identity(value)


def _outline(value: Any) -> Any:
    """All of a value but the parts that are searched. It keeps no user's object alive."""
    kind = type(value)
    if kind in PLAIN or isinstance(value, Tensor | np.generic | Robot):
        return key_of(value)
    if isinstance(value, np.ndarray):
        return key_of(value) if value.size <= search.MOST_ITEMS else _OPAQUE
    if isinstance(value, list | tuple | dict):
        keys = tuple(value) if isinstance(value, dict) else len(value)
        return (kind, keys) if len(value) <= search.MOST_ITEMS else _OPAQUE
    if search.is_users_function(value):
        return value.__code__
    if isinstance(value, types.MethodType | functools.partial | property | staticmethod):
        return kind
    if search.is_users_namespace(value):
        return value
    if "_fused_by" in getattr(value, "__dict__", ()):
        return kind, value._fused_by
    if search.is_record(value):
        return kind, private.count_of_parts(value)
    is_module = isinstance(value, types.ModuleType)
    home = value.__name__ if is_module else getattr(value, "__module__", None) or ""
    is_stateless = home.partition(".")[0] in _STATELESS and "random" not in home
    return value if is_stateless and (is_module or callable(value)) else _OPAQUE


def _values(x: Tensor) -> Any:
    """Of integers or booleans, if they can be read."""
    if x.is_floating_point() or not spec_of(x):
        return None
    with private.unwatched():
        return x.tolist()


class _Input:
    """A closed-over tensor as it was: its form, and the values of a pinned one."""

    def __init__(self, x: Tensor, slots: list[int], is_pinned: bool) -> None:
        self.slots = slots
        self._shape, self._dtype = tuple(map(int, x.shape)), x.dtype
        self._values = _values(x) if is_pinned else None
        self.tensor = x if not slots or (is_pinned and not x.is_cpu) else None
        """Held if no way leads to it, or if reading its values would wait for a device."""
        self._version = private.version_of(x)

    def fits(self, x: Any) -> bool:
        if not isinstance(x, Tensor) or x.dtype != self._dtype or x.shape != self._shape:
            return False
        if x is self.tensor and not x.is_cpu and private.version_of(x) == self._version:
            return True
        return bool(_values(x) == self._values)


class _Reads:
    """The steps from the roots to some places. Each value that is read has a *slot*."""

    def __init__(self, places: Sequence[Place]) -> None:
        self.steps: list[tuple[int, Getter]] = []
        self._places = places
        self._slots = {k: k for k, x in enumerate(places) if x.parent < 0}

    def slot_of(self, index: int) -> int:
        if index not in self._slots:
            _, parent, get, _ = self._places[index]
            self.steps.append((self.slot_of(parent), get))
            self._slots[index] = len(self._slots)
        return self._slots[index]


class Closure:
    """It reads the closed-over tensors again, and checks the `guarded` places."""

    def __init__(
        self,
        places: Sequence[Place],
        tensors: Sequence[Tensor],
        count: int,
        guarded: Sequence[int],
        key: Callable[[Any], Any],
    ) -> None:
        reads, self._key = _Reads(places), key
        ways: dict[int, list[int]] = {id(x): [] for x in tensors}
        for k, place in enumerate(places):
            if id(place.value) in ways:
                ways[id(place.value)].append(reads.slot_of(k))
        self._inputs = [_Input(x, ways[id(x)], k >= count) for k, x in enumerate(tensors)]
        self.held = [x.tensor for x in self._inputs if not x.slots]
        """The tensors to which no way was found."""
        self._guards: list[tuple[int, Any]] = []
        for k in guarded:
            value = places[k].value
            if type(value) in PLAIN or isinstance(value, Tensor):
                is_new = id(value) not in ways
            else:
                ways.setdefault(id(value), []).append(reads.slot_of(k))
                is_new = len(ways[id(value)]) == 1
            if is_new:
                self._guards.append((reads.slot_of(k), key(value)))
        self._twins = [(x[0], other) for x in ways.values() for other in x[1:]]
        """Two ways to one object. The function may take either, so they must agree."""
        self._reads = reads.steps

    def tensors_now(self, roots: Sequence[Any]) -> list[Tensor] | None:
        """None if something has changed, so that the function must be traced again."""
        values, found = list(roots), []
        try:
            for parent, get in self._reads:
                values.append(get(values[parent]))
        except (LookupError, ValueError, AttributeError, TypeError):
            return None
        for slot, expected in self._guards:
            if values[slot] is not expected and self._key(values[slot]) != expected:
                return None
        for first, second in self._twins:
            if values[first] is not values[second]:
                return None
        for own in self._inputs:
            x: Any = values[own.slots[0]] if own.slots else own.tensor
            if not own.fits(x):
                return None
            found.append(x)
        return found


def closures(
    roots: Sequence[Any], tensors: Sequence[Tensor], count: int
) -> tuple[Closure | None, Closure | None]:
    """One for later calls of this function, and one for any function with the same code.

    The first checks the names. The second checks all state, and is None if some of that
    cannot be seen. The `roots` are the function, its options, and any `self`. After the
    first `count`, the tensors are pinned.
    """
    places, words = search.places_from(roots)
    names = [k for k, x in enumerate(places) if x.is_name and x.parent >= 0]
    own = Closure(places, tensors, count, names, _name_key)
    if own.held:  # which must not outlive a transformation that it belongs to
        return own if all(map(spec_of, own.held)) else None, None
    is_whole = len(places) < search.MOST_PLACES and "random" not in words
    if not is_whole or any(_outline(x.value) is _OPAQUE for x in places):
        return own, None
    return own, Closure(places, tensors, count, range(len(places)), _outline)
