"""From the user's terms, variables and options to a checked problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from quatjax._api.arguments import as_array
from quatjax._api.host import require_rows
from quatjax._backends import xp
from quatjax._markers import is_on_group
from quatjax._solver.row_checks import mask, require_in_range
from quatjax._solver.sparse.problem import (
    Problem,
    ResidualBlocks,
    ResidualFunction,
    Space,
    Values,
)
from quatjax._solver.sparse_direct.direct_model import DirectModel
from quatjax.least_squares._arguments import require_name, scales_and_trust
from quatjax.least_squares._information import metric_of, require_semidefinite
from quatjax.least_squares._ready_made import ready_made_function
from quatjax.least_squares._terms import Term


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
        return Space(value._kind, value._group.tangent_size), array
    return Space(None, array.shape[1]), array


def _checked_term(
    function: str, term: Any, spaces: Mapping[str, Space], values: Values
) -> ResidualBlocks:
    if not isinstance(term, Term):
        raise TypeError(f"{function}: `terms` must hold Terms, got {type(term).__name__}")
    for name, x in term.variables:
        require_name(function, name, values)
        require_in_range(function, name, x, len(values[name]))
    names, rows = zip(*term.variables, strict=True)
    read, count = tuple(spaces[name] for name in names), len(rows[0])
    residual = ready_made_function(function, term, read) or ResidualFunction(
        term.residual, read, shared=term.shared
    )
    scales, trusted = scales_and_trust(term.loss_scale, count)
    metric = None if term.information is None else metric_of(term.information, count)
    return ResidualBlocks(
        residual, names, rows, term.data, term.loss, scales, metric, trusted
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
    held = {}
    for name, x in (fixed or {}).items():
        require_name(function, name, values)
        shape = len(values[name]), spaces[name].tangent_size
        masks[name] = x = mask(function, f"fixed[{name!r}]", x, shape[:1], shape)
        if x.ndim == 2:
            masks[name], held[name] = x.all(1), x
    checked = tuple(_checked_term(function, term, spaces, values) for term in terms)
    return Problem(spaces, values, masks, checked, held)


def require_valid(function: str, problem: Problem) -> None:
    """The checks on the values of a problem on the host, which a trace has to put off."""
    for name, x in problem.values.items():
        require_rows(function, f"variables[{name!r}]", np.isfinite(x).all(1))
    for number, term in enumerate(problem.terms):
        require_rows(function, "loss_scale", term.scale > 0, "positive")
        if term.metric is not None:
            require_semidefinite(function, number, term.metric)
        for name, rows in zip(term.names, term.rows, strict=True):
            require_in_range(function, name, rows, len(problem.values[name]))


def require_finite_residuals(function: str, model: DirectModel, values: Values) -> None:
    problem, linearizer = model.problem, model.linearizer
    with np.errstate(all="ignore"):
        evaluated = linearizer.at(values)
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
