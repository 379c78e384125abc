"""A user's function as a traced program, so that what it closes over can be an argument."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal


def _fingerprint(jaxpr: Any) -> Hashable:
    """Equal only for equal programs. Inner ones count by identity, as `jit` caches them."""
    numbers: dict[Any, int] = {}

    def atom(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return x.aval, np.asarray(x.val).tobytes()
        return x.aval, numbers.setdefault(x, len(numbers))

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    lines = tuple(
        (x.primitive, tuple(x.params.items()), *map(atom, (*x.invars, *x.outvars)))
        for x in jaxpr.eqns
    )
    return inputs, lines, tuple(map(atom, jaxpr.outvars))


class Program:
    """Called with its constants and a batch of each argument.

    A function is traced anew for each use, for what it reads may have changed. If it does
    the same again, the two programs are equal, and share their compiled code.
    """

    def __init__(self, jaxpr: Any) -> None:
        self._jaxpr, self._key = jaxpr, _fingerprint(jaxpr)
        try:
            self._hash = hash(self._key)
        except TypeError:
            self._key = self._hash = id(self)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, constants: Any, *batches: Any) -> Any:
        return jax.vmap(lambda *xs: jax.core.eval_jaxpr(self._jaxpr, constants, *xs)[0])(
            *batches
        )
