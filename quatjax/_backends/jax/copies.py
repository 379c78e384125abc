"""Makes the copies of a function in one program cost XLA's CPU back end one compilation.

XLA inlines every call, but it compiles equal loops only once. They are equal if nothing of
the caller is fused into them, and nothing of theirs is hoisted out. No result depends on
this file. After a change here, run `benchmarks/compiling.py`.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Result = TypeVar("Result")


def is_for_a_cpu() -> bool:
    return jax.default_backend() == "cpu"


def apart(function: Callable[[], Result]) -> Result:
    """`function()`, in a branch that is always taken. XLA moves nothing in or out of it."""
    if not is_for_a_cpu():  # where a branch waits for the host
        return function()
    once = jax.jit(function)  # it is traced for its shapes, and not again
    zeros = functools.partial(jax.tree.map, jnp.zeros_like, once.eval_shape())
    found: Result = lax.cond(lax.optimization_barrier(True), once, zeros)
    return found
