"""The user's terms, and the checks that make a problem of them."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from quatjax._backends import xp
from quatjax._ground.host import require_rows
from quatjax._ground.inputs import ArrayLike, as_array, require_option
from quatjax._groups import is_on_group
from quatjax.least_squares._losses import LOSSES, Loss
from quatjax.least_squares._problem import (
    Kernel,
    Problem,
    Residuals,
    Space,
    on_device,
    working_type,
)

_TERM = "least_squares.Term"


def require_loss(function: str, loss: Loss, loss_scale: Any) -> None:
    require_option(function, "loss", loss, LOSSES)
    is_scalar = (
        isinstance(loss_scale, numbers.Real) or getattr(loss_scale, "shape", 1) == ()
    )
    if not is_scalar or not (xp.is_traced(loss_scale) or 0 < float(loss_scale) < np.inf):
        raise ValueError(
            f"{function}: `loss_scale` must be a positive number, got {loss_scale!r}"
        )


def repeated(scale: Any, count: int) -> Any:
    return (
        jnp.full(count, scale * 1.0)
        if xp.is_traced(scale)
        else np.full(count, float(scale))
    )


def row_numbers(function: str, name: str, rows: Any) -> Any:
    rows = as_array(function, name, rows)
    if rows.ndim != 1:
        raise ValueError(f"{function}: `{name}` must have shape (M,), got {rows.shape}")
    if not len(rows):
        return np.zeros(0, int)
    if not jnp.issubdtype(rows.dtype, jnp.integer):
        raise TypeError(f"{function}: `{name}` must hold integers, got {rows.dtype}")
    return rows


def require_in_range(function: str, name: str, rows: Any, count: int) -> None:
    if (
        not xp.is_traced(rows)
        and (outside := (np.asarray(rows) < 0) | (np.asarray(rows) >= count)).any()
    ):
        raise ValueError(
            f"{function}: the row numbers of {name!r} must be from 0 to below {count}, got "
            f"{np.asarray(rows)[outside][0]}"
        )


def mask(function: str, name: str, value: Any, count: int) -> Any:
    array = as_array(function, name, value)
    if array.shape != (count,):
        raise ValueError(
            f"{function}: `{name}` must be a mask of shape ({count},), got {array.shape}"
        )
    if not xp.is_traced(array) and not np.isin(array, (0, 1)).all():
        raise ValueError(
            f"{function}: `{name}` must be a mask, got values other than 0 and 1"
        )
    return array.astype(bool) if xp.is_traced(array) else np.asarray(array, bool)


def _arrays(name: str, entry: Any) -> Any:
    is_nested = lambda x: type(x) in (list, tuple)  # noqa: E731
    return jax.tree.map(functools.partial(as_array, _TERM, name), entry, is_leaf=is_nested)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Term:
    """M residuals of one kind. A pytree, whose function and names are static.

    Args:
        residual: For one observation. It takes a row of each variable, then a row of each
            array in `data`, and returns one whitened vector. It is compiled once for each
            function object, so as under `jit` it must be pure. It may not close over a
            traced value.
        variables: For each of its first arguments, a name and M row numbers.
        data: Arrays or markers with M rows.
        loss: `"huber"`, `"cauchy"` or `"truncated"`, on the residual's length.
        loss_scale: The length at which that loss leaves the square.

    Examples:
        >>> term = qj.least_squares.Term(lambda x, y: x - y, [("x", [0, 0])], ([[1], [3]],))
        >>> print(qj.least_squares.cost([term], {"x": [[0.0]]}))
        5.0
    """

    residual: Callable[..., Any]
    variables: tuple[tuple[str, Any], ...]
    data: tuple[Any, ...]
    loss: Loss
    loss_scale: Any

    def __init__(
        self,
        residual: Callable[..., Any],
        variables: Sequence[tuple[str, ArrayLike]],
        data: Sequence[Any] = (),
        *,
        loss: Loss = None,
        loss_scale: Any = 1.0,
    ) -> None:
        if not callable(residual):
            raise TypeError(
                f"{_TERM}: `residual` must be a function, got {type(residual).__name__}"
            )
        pairs = list(variables.items() if isinstance(variables, Mapping) else variables)
        if not pairs or not all(
            isinstance(x, tuple | list) and len(x) == 2 and isinstance(x[0], str)
            for x in pairs
        ):
            raise TypeError(
                f"{_TERM}: `variables` must be a list of one or more pairs (name, rows)"
            )
        if not isinstance(data, tuple | list):
            raise TypeError(
                f"{_TERM}: `data` must be a tuple of arrays, such as (x,), got "
                f"{type(data).__name__}"
            )
        require_loss(_TERM, loss, loss_scale)
        rows = [(name, row_numbers(_TERM, f"rows of {name}", x)) for name, x in pairs]
        arrays = tuple(_arrays(f"data[{k}]", x) for k, x in enumerate(data))
        shapes = [(f"the rows of {name!r}", x.shape) for name, x in rows]
        shapes += [
            (f"`data[{k}]`", x.shape)
            for k, y in enumerate(arrays)
            for x in jax.tree.leaves(y)
        ]
        for what, shape in shapes:
            if shape[:1] != shapes[0][1]:
                raise ValueError(
                    f"{_TERM}: {what} must have {shapes[0][1][0]} rows, one for each "
                    f"residual, got shape {shape}"
                )
        try:
            hash(residual)
        except TypeError:  # a module that holds arrays, say
            residual = functools.partial(residual)
        vars(self).update(
            residual=residual,
            variables=tuple(rows),
            data=arrays,
            loss=loss,
            loss_scale=loss_scale,
        )

    def tree_flatten(self) -> tuple[Any, Any]:
        names, rows = zip(*self.variables, strict=True)
        return (rows, self.data, self.loss_scale), (self.residual, names, self.loss)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Term":
        (residual, names, loss), (rows, data, scale) = static, children
        term, variables = object.__new__(cls), tuple(zip(names, rows, strict=True))
        vars(term).update(
            residual=residual, variables=variables, data=data, loss=loss, loss_scale=scale
        )
        return term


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


def require_name(function: str, name: str, known: Iterable[str]) -> None:
    if name not in known:
        raise ValueError(
            f"{function}: there is no variable {name!r}, only {', '.join(map(repr, known))}"
        )


def _require_vector(function: str, number: int, term: Residuals, problem: Problem) -> None:
    dtype = working_type(problem)

    def call(elements: Any, data: Any) -> Any:
        elements, data = on_device((elements, data), dtype)
        return jnp.asarray(
            term.kernel.residual(*map(Space.wrapped, term.kernel.spaces, elements), *data)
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
        kernel = Kernel(term.residual, tuple(spaces[name] for name in names))
        checked.append(
            Residuals(
                kernel,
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
