"""Traces each residual as it is now, which shows too whether it is fit to be one.

What a residual reads may change from call to call, while compiled programs are kept.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from quatjax._backends import xp
from quatjax._backends.jax.snapshot import Snapshot, traced, traced_in_64_bits
from quatjax._solver.sparse.problem import (
    Problem,
    ResidualBlocks,
    ResidualFunction,
    Space,
    working_type,
)
from quatjax.least_squares._ready_made import is_ready_made


def _specs(term: ResidualBlocks, problem: Problem, dtype: Any, *, wide: bool) -> Any:
    """Of one observation's elements, data and shared arrays."""

    def spec(x: Any, first_axis: int) -> jax.ShapeDtypeStruct:
        own = jax.dtypes.canonicalize_dtype(x.dtype)
        if wide:
            own = np.dtype(np.int64) if x.dtype.kind == "i" else x.dtype
        is_float = xp.kind(x.dtype) == "float"
        return jax.ShapeDtypeStruct(x.shape[first_axis:], dtype if is_float else own)

    rows = [problem.values[name] for name in term.names], term.data
    return (
        *jax.tree.map(lambda x: spec(x, 1), rows),
        jax.tree.map(lambda x: spec(x, 0), term.function.shared),
    )


def _snapshot(
    where: str, term: ResidualBlocks, problem: Problem, in_float64: bool, on_device: bool
) -> tuple[ResidualFunction, int]:
    """And the residual's size."""
    function, dtype = term.function, working_type(problem)

    def call(elements: Any, data: Any, shared: Any) -> Any:
        arguments = map(Space.wrapped, function.spaces, elements)
        return jnp.asarray(function.residual(*arguments, *data, *shared))

    programs, specs = [], _specs(term, problem, dtype, wide=False)
    if in_float64:
        wide = _specs(term, problem, np.float64, wide=True)
        programs.append(traced_in_64_bits(function.residual, call, wide, specs))
    if on_device and not (in_float64 and dtype == np.float64):
        programs.append(traced(call, specs))
    (result,) = programs[0].out_avals
    if xp.is_traced(programs[0].consts):
        raise TypeError(
            f"{where} closes over a traced value. Pass it in `data` or `shared`"
        )
    if result.ndim > 1 or xp.kind(result.dtype) == "complex":
        raise ValueError(
            f"{where} must return a real vector for one row, got {result.str_short()}"
        )
    snapshot = Snapshot(function.residual, programs)
    return dataclasses.replace(function, residual=snapshot), int(result.size)


def with_snapshots(
    function: str, problem: Problem, *, in_float64: bool, on_device: bool
) -> Problem:
    """For use `in_float64` whatever JAX's mode, or `on_device` in its own type, or both."""
    functions = []
    for number, term in enumerate(problem.terms):
        where = f"{function}: the residual of term {number}"
        found, size = term.function, term.function.sizes[0]
        if not is_ready_made(found.residual):
            found, size = _snapshot(where, term, problem, in_float64, on_device)
        if term.metric is not None and term.metric.shape[1] != size:
            raise ValueError(
                f"{where} has {size} components, so `information` must be {size}×{size}, "
                f"got {term.metric.shape[1]}×{term.metric.shape[2]}"
            )
        functions.append(found)
    return problem.with_terms(function=functions)
