"""The `ControlFlow` of one problem, in Python and in JAX."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from quatjax._backends.jax.host import tell_host
from quatjax._solver.levenberg.control_flow import ControlFlow


class _Flow(NamedTuple):
    xp: Any
    while_loop: Callable[..., Any]
    cond: Callable[..., Any]
    map: Callable[..., Any]
    select: Callable[[Any, Any, Any], Any]
    call: Callable[..., None]
    row: Callable[[Any, Any], Any] = operator.getitem


def _python_loop(
    goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any
) -> Any:
    with np.errstate(all="ignore"):  # a step that gives NaN is rejected like any other
        while goes_on(state):
            state = step(state)
    return state


def _jax_cond(
    condition: Any, chosen: Callable[[], Any], otherwise: Callable[[], Any]
) -> Any:
    if isinstance(condition, bool):  # then the other side need not be compiled
        return chosen() if condition else otherwise()
    return jax.lax.cond(condition, chosen, otherwise)


IN_PYTHON: ControlFlow = _Flow(
    np,
    _python_loop,
    lambda c, a, b: a() if c else b(),
    lambda f, xs: np.array([f(x) for x in xs]),
    lambda c, a, b: a if c else b,
    lambda f, *xs: f(*xs),
)
IN_JAX: ControlFlow = _Flow(
    jnp,
    jax.lax.while_loop,
    _jax_cond,
    jax.lax.map,
    lambda c, a, b: jax.tree.map(functools.partial(jnp.where, c), a, b),
    tell_host,
)
