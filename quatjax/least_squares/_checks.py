"""From the user's terms, variables and options to a checked problem."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from quatjax._backends import xp
from quatjax._ground.host import require_rows
from quatjax._ground.inputs import as_array
from quatjax._groups import is_on_group
from quatjax.least_squares._arguments import mask, repeated, require_in_range, require_name
from quatjax.least_squares._host.direct import Direct
from quatjax.least_squares._loop.levenberg import Settings
from quatjax.least_squares._problem import (
    Problem,
    ResidualFunction,
    Residuals,
    Space,
    on_device,
    working_type,
)
from quatjax.least_squares._terms import Term


def checked_settings(
    function: str, max_iterations: int, tolerance: float, progress: bool
) -> Settings:
    if not isinstance(max_iterations, numbers.Integral) or max_iterations < 0:
        raise ValueError(
            f"{function}: `max_iterations` must be an integer from 0 up, got "
            f"{max_iterations!r}"
        )
    if not isinstance(tolerance, numbers.Real) or not tolerance >= 0:
        raise ValueError(
            f"{function}: `tolerance` must be a number from 0 up, got {tolerance!r}"
        )
    limit = min(int(max_iterations), 2**30)
    return Settings(limit, float(tolerance), float(tolerance), 0.0, bool(progress))


def _variable(function: str, name: str, value: Any) -> tuple[Space, Any]:
    label = f"variables[{name!r}]"
    array = as_array(function, label, value._array if is_on_group(value) else value)
    if array.ndim != 2 or not array.shape[1]:
        wanted = "batch shape (N,)" if is_on_group(value) else "shape (N, d)"
        raise ValueError(
            f"{function}: `{label}` must have {wanted}, got an array of shape {array.shape}"
        )
    if xp.kind(array.dtype) != "float":
        array = array.astype(float)
    if is_on_group(value):
        return Space(value._kind, value._group.steps), array
    return Space(None, array.shape[1]), array


def _require_vector(function: str, number: int, term: Residuals, problem: Problem) -> None:
    dtype = working_type(problem)

    def call(elements: Any, data: Any) -> Any:
        elements, data = on_device((elements, data), dtype)
        return jnp.asarray(
            term.function.residual(
                *map(Space.wrapped, term.function.spaces, elements), *data
            )
        )

    arrays = [problem.values[name] for name in term.names], term.data
    rows = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype)),
        arrays,
    )
    program = jax.make_jaxpr(call)(*rows)
    (result,), where = program.out_avals, f"{function}: the residual of term {number}"
    if xp.is_traced(program.consts):
        raise TypeError(
            f"{where} closes over a traced value. Pass it in `data`, or as a fixed variable"
        )
    if result.ndim > 1 or xp.kind(result.dtype) == "complex":
        raise ValueError(
            f"{where} must return a real vector for one row, got {result.str_short()}"
        )


def checked_problem(function: str, terms: Any, variables: Any, fixed: Any) -> Problem:
    if (
        not isinstance(variables, Mapping)
        or not variables
        or not all(isinstance(k, str) for k in variables)
    ):
        raise TypeError(
            f"{function}: `variables` must be a dict from one or more names to arrays"
        )
    if not isinstance(fixed, Mapping | None):
        raise TypeError(
            f"{function}: `fixed` must be a dict of masks, got {type(fixed).__name__}"
        )
    terms = [terms] if isinstance(terms, Term) else list(terms)
    pairs = {name: _variable(function, name, x) for name, x in variables.items()}
    spaces = {name: space for name, (space, _) in pairs.items()}
    values = {name: array for name, (_, array) in pairs.items()}
    masks = {name: np.zeros(len(x), bool) for name, x in values.items()}
    for name, x in (fixed or {}).items():
        require_name(function, name, values)
        masks[name] = mask(function, f"fixed[{name!r}]", x, len(values[name]))
    checked = []
    for term in terms:
        if not isinstance(term, Term):
            raise TypeError(
                f"{function}: `terms` must hold Terms, got {type(term).__name__}"
            )
        for name, x in term.variables:
            require_name(function, name, values)
            require_in_range(function, name, x, len(values[name]))
        names, rows = zip(*term.variables, strict=True)
        residual = ResidualFunction(term.residual, tuple(spaces[name] for name in names))
        checked.append(
            Residuals(
                residual,
                names,
                rows,
                term.data,
                term.loss,
                repeated(term.loss_scale, len(rows[0])),
            )
        )
    problem = Problem(spaces, values, masks, tuple(checked))
    for number, residuals in enumerate(checked):
        _require_vector(function, number, residuals, problem)
    return problem


def require_valid(function: str, problem: Problem) -> None:
    """The checks on the values of a problem on the host, which a trace has to put off."""
    for name, x in problem.values.items():
        require_rows(function, f"variables[{name!r}]", np.isfinite(x).all(1))
    for term in problem.terms:
        require_rows(function, "loss_scale", term.scale > 0, "positive")
        for name, rows in zip(term.names, term.rows, strict=True):
            require_in_range(function, name, rows, len(problem.values[name]))


def require_finite_residuals(function: str, model: Direct) -> None:
    problem, linearizer = model.problem, model.linearizer
    with np.errstate(all="ignore"):
        evaluated = linearizer.at(problem.values)
    for number, (term, found) in enumerate(zip(problem.terms, evaluated, strict=True)):
        is_free = problem.free(np)[linearizer.unknowns[number]]
        checks = {
            "": np.isfinite(found.squares),
            "the derivative of ": (np.isfinite(found.pulls) | ~is_free).all(1),
        }
        for what, good in checks.items():
            if not good.all():
                k = np.argmin(good)
                rows = ", ".join(
                    f"{name}[{x[k]}]" for name, x in zip(term.names, term.rows, strict=True)
                )
                raise ValueError(
                    f"{function}: {what}residual {k} of term {number} is NaN or infinite; "
                    f"it reads {rows}"
                )
