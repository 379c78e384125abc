"""The machine code of nests. Scripts share it, for as long as any of them is kept."""

import dataclasses
import functools
import weakref
from collections.abc import Iterable
from typing import NamedTuple

from quatjax._compiler.llvm import engine, interpreter
from quatjax._compiler.llvm.builder import Builder
from quatjax._compiler.llvm.interpreter import Iteration
from quatjax._compiler.scripts.nests import Body


class Vectors(NamedTuple):
    itemsize: int
    lanes: int

    @property
    def bytes(self) -> int:
        return self.itemsize * self.lanes


class Key(NamedTuple):
    vectors: Vectors
    body: Body
    loops: Iteration


@dataclasses.dataclass(frozen=True, eq=False)
class Routine:
    address: int
    code: engine.Code


_routines = weakref.WeakValueDictionary[Key, Routine]()


@functools.cache
def common(vectors: Vectors) -> engine.Code:
    """The interpreter's own."""
    names = interpreter.write(module := Builder(*vectors))
    return engine.compiled(module.text(), names)


def routines_for(keys: Iterable[Key], vectors: Vectors) -> dict[Key, Routine]:
    """Those that are missing are compiled together."""
    known = {key: _routines.get(key) for key in keys}
    found = {key: x for key, x in known.items() if x}
    missing = {f"nest{k}": key for k, key in enumerate(known) if key not in found}
    if missing:
        module = Builder(*vectors)
        for name, (_, body, loops) in missing.items():
            reducers = [reducer for _, reducer in body.stores]
            interpreter.write_nest(
                module, name, body.listing(vectors.itemsize), reducers, loops
            )
        code = engine.compiled(module.text(), missing)
        for name, key in missing.items():
            found[key] = _routines[key] = Routine(code.addresses[name], code)
    return found
