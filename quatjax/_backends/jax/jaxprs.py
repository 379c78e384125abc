"""A user's function as a traced program, which is equal to any that does the same.

A function is traced anew for each use, for what it reads may have changed. If it does the
same again, the two programs share their compiled code.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from quatjax._backends.jax.copies import apart
from quatjax._backends.jax.roots import on_demand


def fingerprint(jaxpr: Any, parameters: Callable[[dict[str, Any]], Hashable]) -> Hashable:
    """Equal only for equal programs, but for their constants."""
    numbers: dict[Any, int] = {}

    def atom(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return x.aval, np.asarray(x.val).tobytes()
        return x.aval, numbers.setdefault(x, len(numbers))

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    lines = tuple(
        (x.primitive, parameters(x.params), *map(atom, (*x.invars, *x.outvars)))
        for x in jaxpr.eqns
    )
    return inputs, lines, tuple(map(atom, jaxpr.outvars))


class Program:
    """Called with its constants and a batch of each argument.

    Inner programs count by identity, as `jit` caches them.
    """

    def __init__(self, jaxpr: Any) -> None:
        self._jaxpr, self._key = jaxpr, fingerprint(jaxpr, lambda x: tuple(x.items()))
        try:
            self._hash = hash(self._key)
        except TypeError:
            self._key = self._hash = id(self)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, constants: Any, *batches: Any) -> Any:
        # A derivative shares its work with the value, which a branch would prevent.
        call = functools.partial(_on_batches, self)
        return on_demand(lambda *xs: apart(lambda: call(*xs)), call, constants, *batches)

    def of_one(self, constants: Any, *xs: Any) -> Any:
        return jax.core.eval_jaxpr(self._jaxpr, constants, *xs)[0]


@functools.partial(jax.jit, static_argnums=0)
def _on_batches(program: Program, constants: Any, *batches: Any) -> Any:
    """Under `jit`, it and each of its derivatives are traced and lowered only once."""
    return jax.vmap(functools.partial(program.of_one, constants))(*batches)
