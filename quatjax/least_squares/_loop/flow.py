"""Control flow in Python and in JAX, so that each iteration is written once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from quatjax._backends.jax_host import tell_host


class Flow(NamedTuple):
    xp: Any
    while_loop: Callable[..., Any]
    select: Callable[[Any, Any, Any], Any]
    """Between two whole pytrees."""
    call: Callable[..., None]
    """A Python function, for its side effects."""


def _python_loop(
    goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any
) -> Any:
    with np.errstate(all="ignore"):  # a step that gives NaN is rejected like any other
        while goes_on(state):
            state = step(state)
    return state


IN_PYTHON = Flow(np, _python_loop, lambda c, a, b: a if c else b, lambda f, *xs: f(*xs))
IN_JAX = Flow(
    jnp,
    jax.lax.while_loop,
    lambda c, a, b: jax.tree.map(functools.partial(jnp.where, c), a, b),
    tell_host,
)
