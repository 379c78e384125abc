"""A term as the user gives it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from quatjax._api.arguments import ArrayLike, as_array
from quatjax._api.result_types import AnyArray, Number
from quatjax._solver.robust_losses import Loss
from quatjax._solver.row_checks import row_numbers
from quatjax.least_squares._arguments import checked_scale
from quatjax.least_squares._information import checked_information

_TERM = "least_squares.Term"


def _arrays(name: str, entries: Any) -> tuple[Any, ...]:
    if not isinstance(entries, tuple | list):
        raise TypeError(
            f"{_TERM}: `{name}` must be a tuple of arrays, such as (x,), got "
            f"{type(entries).__name__}"
        )
    return tuple(
        jax.tree.map(
            functools.partial(as_array, _TERM, f"{name}[{k}]"),
            entry,
            is_leaf=lambda x: type(x) in (list, tuple),
        )
        for k, entry in enumerate(entries)
    )


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Term:
    """M residuals of one kind. A pytree, whose function and names are static.

    Args:
        residual: For one observation. It takes a row of each variable, then a row of each
            array in `data`, then `shared`, and returns one vector r. Each solve reads it
            anew, and compiles it again only if it has changed. It may not close over a
            traced value.
        variables: For each of its first arguments, a name and M row numbers.
        data: Arrays or markers with M rows.
        loss: `"huber"`, `"cauchy"` or `"truncated"`, on the residual's length.
        loss_scale: The length at which that loss leaves the square: one number, or M. Among
            M, infinity marks a residual that is trusted, and gets no loss.
        information: The inverse covariance Ω of r, `(k, k)` or `(M, k, k)`, symmetric and
            positive semidefinite. The residual's length is then `√(rᵀ Ω r)`. Without it,
            return r over its standard deviation.
        shared: Arrays or markers that each call gets whole, such as a camera's intrinsics.

    Examples:
        >>> term = qj.least_squares.Term(lambda x, y: x - y, [("x", [0, 0])], ([[1], [3]],))
        >>> print(qj.least_squares.cost([term], {"x": [[0.0]]}))
        5.0
    """

    residual: Callable[..., Any]
    variables: tuple[tuple[str, AnyArray], ...]
    data: tuple[Any, ...]
    loss: Loss
    loss_scale: Number | AnyArray
    information: AnyArray | None = None  # the defaults serve the pickles of 0.2
    shared: tuple[Any, ...] = ()

    def __init__(
        self,
        residual: Callable[..., Any],
        variables: Sequence[tuple[str, ArrayLike]],
        data: Sequence[Any] = (),
        *,
        loss: Loss = None,
        loss_scale: ArrayLike = 1.0,
        information: ArrayLike | None = None,
        shared: Sequence[Any] = (),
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
        rows = [(name, row_numbers(_TERM, f"rows of {name}", x)) for name, x in pairs]
        arrays, count = _arrays("data", data), len(rows[0][1])
        shapes = [(f"the rows of {name!r}", x.shape) for name, x in rows]
        shapes += [
            (f"`data[{k}]`", x.shape)
            for k, y in enumerate(arrays)
            for x in jax.tree.leaves(y)
        ]
        for what, shape in shapes:
            if shape[:1] != (count,):
                raise ValueError(
                    f"{_TERM}: {what} must have {count} rows, one for each "
                    f"residual, got shape {shape}"
                )
        if information is not None:
            information = checked_information(_TERM, information, count)
        try:
            hash(residual)
        except TypeError:  # a module that holds arrays, say
            residual = functools.partial(residual)
        vars(self).update(
            residual=residual,
            variables=tuple(rows),
            data=arrays,
            loss=loss,
            loss_scale=checked_scale(_TERM, loss, loss_scale, count),
            information=information,
            shared=_arrays("shared", shared),
        )

    def tree_flatten(self) -> tuple[Any, Any]:
        names, rows = zip(*self.variables, strict=True)
        children = rows, self.data, self.loss_scale, self.information, self.shared
        return children, (self.residual, names, self.loss)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "Term":
        (residual, names, loss), (rows, data, scale, information, shared) = static, children
        term = object.__new__(cls)
        vars(term).update(
            residual=residual,
            variables=tuple(zip(names, rows, strict=True)),
            data=data,
            loss=loss,
            loss_scale=scale,
            information=information,
            shared=shared,
        )
        return term
