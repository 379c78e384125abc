"""A user's function as a traced program, which is equal to any that does the same.

A function is traced anew for each use, for what it reads may have changed. If it does the
same again, the two programs share their compiled code.
"""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from quatjax._backends.jax.copies import apart
from quatjax._backends.jax.roots import on_demand
from quatjax._backends.solving import Separable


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


def _reached(jaxpr: Any, sources: Iterable[Any]) -> set[Any]:
    """These variables, and all that depend on them."""
    found = set(sources)
    for line in jaxpr.eqns:
        if not found.isdisjoint(_variables(line.invars)):
            found.update(line.outvars)
    return found


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _split(whole: Any, constants: int, data: int) -> tuple[Any, Any, int]:
    """What no unknown reaches, and the rest. The unknowns come between the other inputs.

    The first program gives the rest its constants, whose count is returned, and its data.
    """
    inputs = [*whole.constvars, *whole.invars]
    end = len(inputs) - data
    moving, own = _reached(whole, inputs[constants:end]), _reached(whole, inputs[end:])
    fixed = _reached(whole, inputs) - moving  # literals stay in both, to be folded
    early = [x for x in whole.eqns if moving.isdisjoint(x.outvars)]
    late = [x for x in whole.eqns if fixed.isdisjoint(x.outvars)]
    read = _variables([*(x for line in late for x in line.invars), *whole.outvars])
    kept = [x for x in dict.fromkeys(read) if x in fixed]
    shared, batched = [x for x in kept if x not in own], [x for x in kept if x in own]
    given, moved = inputs[:constants] + inputs[end:], inputs[constants:end]
    return (
        whole.replace(constvars=[], invars=given, outvars=shared + batched, eqns=early),
        whole.replace(constvars=shared, invars=moved + batched, eqns=late),
        len(shared),
    )


class Program(Separable):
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

    def separated(self, constants: Any, data: tuple[Any, ...]) -> tuple[Any, Any, Any]:
        if self._jaxpr.effects:  # they must happen at each call
            return self, constants, data
        first, rest, count = _split(self._jaxpr, len(constants), len(data))

        def of_one(*xs: Any) -> tuple[Any, Any]:
            found = tuple(jax.core.eval_jaxpr(first, (), *constants, *xs))
            return found[:count], found[count:]

        of_all = jax.vmap(of_one, out_axes=(None, 0)) if data else of_one
        return Program(rest), *of_all(*data)

    def of_one(self, constants: Any, *xs: Any) -> Any:
        return jax.core.eval_jaxpr(self._jaxpr, constants, *xs)[0]


@functools.partial(jax.jit, static_argnums=0)
def _on_batches(program: Program, constants: Any, *batches: Any) -> Any:
    """Under `jit`, it and each of its derivatives are traced and lowered only once."""
    return jax.vmap(functools.partial(program.of_one, constants))(*batches)
