"""A term as the user gives it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from quatjax._ground.inputs import ArrayLike, as_array
from quatjax._ground.results import AnyArray, Number
from quatjax.least_squares._arguments import require_loss, row_numbers
from quatjax.least_squares._losses import Loss

_TERM = "least_squares.Term"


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
    variables: tuple[tuple[str, AnyArray], ...]
    data: tuple[Any, ...]
    loss: Loss
    loss_scale: Number

    def __init__(
        self,
        residual: Callable[..., Any],
        variables: Sequence[tuple[str, ArrayLike]],
        data: Sequence[Any] = (),
        *,
        loss: Loss = None,
        loss_scale: Number = 1.0,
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
