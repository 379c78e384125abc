"""`fit`: any residual."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, overload

from numpy.typing import NDArray

from quatjax._api.arguments import ArrayLike, as_array
from quatjax._api.coordinates import likely_place, require_unrounded
from quatjax._backends import Array, xp
from quatjax._backends.trees import tree_map
from quatjax._geometry.registry import GroupName
from quatjax._solver.dense import arguments
from quatjax._solver.dense.arguments import RowLoss, spread
from quatjax._solver.dense.batch_flow import chosen_by_problem
from quatjax._solver.dense.box import clipped
from quatjax._solver.dense.residuals import Inputs, Residuals
from quatjax._solver.dense.solution import Fit, finished, minima, no_problems
from quatjax._solver.dense.unknowns import Unknowns, packed
from quatjax._solver.levenberg.state import Settings, settings_for

_FIRST_DAMPING_IN_A_BOX = 1e-2  # a wild step would throw unknowns against their bounds


class Recordable(abc.ABC):
    """A residual that a framework can turn into loops."""

    @abc.abstractmethod
    def recorded(
        self, residuals: Residuals, given: Inputs, starts: list[Array], bounds: list[Array]
    ) -> tuple[Residuals, Inputs]:
        """The same problems, perhaps in a wider float type; as they are, if it cannot."""


def _fitted(
    static: tuple[Residuals, Settings],
    starts: list[Array],
    bounds: list[Array],
    given: Inputs,
) -> Fit[list[Array], Array]:
    (residuals, settings), start = static, xp.stop_gradient(packed(starts))
    if not len(start):
        return no_problems(starts, start)
    start = residuals.unknowns.moved(start, residuals.unknowns.zero_step(start))
    given = given._replace(scale=spread(given.scale, (len(start), 1)))
    is_valid = given.scale[:, 0] > 0  # a trace could refuse neither this nor the bounds
    if bounds:
        lower, upper = (
            packed(spread(x, like.shape) for x, like in zip(side, starts, strict=True))
            for side in (bounds[::2], bounds[1::2])
        )
        given = given._replace(bounds=(lower, upper))
        settings = settings._replace(damping=_FIRST_DAMPING_IN_A_BOX)
        is_valid = is_valid & (lower <= upper).all(-1)
        start = clipped(start, (lower, upper))
    start = chosen_by_problem(is_valid, start, math.nan)
    found, minimum = residuals.as_constants(minima, settings, given, start)
    values, *others = finished(residuals, given, found, minimum)
    return Fit(residuals.unknowns.parts(values), *others)


@overload
def fit(
    residual: Callable[..., Array],
    start: Array | NDArray[Any] | list[Any],
    data: ArrayLike | Sequence[ArrayLike] = (),
    *,
    group: GroupName | None = None,
    bounds: Sequence[ArrayLike | None] | None = None,
    loss: RowLoss = None,
    loss_scale: ArrayLike = 1.0,
    max_iterations: int = 1000,
    tolerance: float | None = None,
) -> Fit[Array, Array]: ...
@overload
def fit(
    residual: Callable[..., Array],
    start: tuple[ArrayLike, ...],
    data: ArrayLike | Sequence[ArrayLike] = (),
    *,
    group: GroupName | tuple[GroupName | None, ...] | None = None,
    bounds: Sequence[ArrayLike | None] | None = None,
    loss: RowLoss = None,
    loss_scale: ArrayLike = 1.0,
    max_iterations: int = 1000,
    tolerance: float | None = None,
) -> Fit[tuple[Array, ...], Array]: ...
def fit(
    residual: Callable[..., Array],
    start: Any,
    data: Any = (),
    *,
    group: Any = None,
    bounds: Any = None,
    loss: RowLoss = None,
    loss_scale: ArrayLike = 1.0,
    max_iterations: int = 1000,
    tolerance: float | None = None,
) -> Fit[Any, Array]:
    """Solve B small least-squares problems at once, each to a local minimum of `½ Σ ‖r‖²`.

    The `values` and the `cost` are differentiable in the data, the bounds, the loss's scale
    and what the residual closes over. A problem that is invalid or runs out of steps has
    not `converged`, and adds nothing to any gradient. Where a minimum is not `unique`, the
    derivative is the least step that keeps it.

    Args:
        residual: `residual(*unknowns, *data)` for one problem, to `(M,)` or `(M, k)`.
        start: `(B, ..., d)`, or a tuple of such arrays for several unknowns.
        data: Arrays with the B problems along axis 0.
        group: What the last axis of a start holds; None for plain numbers. A tuple has an
            entry for each start.
        bounds: `(lower, upper)` for the plain numbers. Each is None, or broadcasts to the
            start, or is a tuple with an entry for each start.
        loss: It acts on the length of each of the M rows, as in `least_squares.cost`.
        loss_scale: The length from which the loss grows more slowly.
        max_iterations: The most steps to try.
        tolerance: The part of the cost that a further step may still promise to remove.
            The default is 1e-6, and on to 1e-12 or to rounding while steps shrink quickly.

    Examples:
        >>> seen = [[1.0, 2.0, 3.0], [7.0, 8.0, 9.0]]
        >>> found = qj.fit(lambda x, seen: x - seen, [[0.0], [0.0]], (seen,), bounds=(0, 5))
        >>> print(found.values[:, 0], found.cost)
        [2. 5.] [ 1.  14.5]
    """
    if not callable(residual):
        raise TypeError(
            f"fit: `residual` must be a function, got a {type(residual).__name__}"
        )
    settings = settings_for("fit", max_iterations, tolerance)
    scale = arguments.checked_scale("fit", loss, loss_scale)
    count = len(start) if isinstance(start, tuple) else None
    if count == 0:
        raise ValueError("fit: `start` must hold at least one array, got an empty tuple")
    named = {f"start[{k}]": x for k, x in enumerate(start)} if count else {"start": start}
    names, groups = list(named), arguments.one_each("group", group, count)
    data = data if isinstance(data, tuple | list) else (data,)
    named |= {f"data[{k}]": x for k, x in enumerate(data)}
    arrays = {name: as_array("fit", name, x) for name, x in named.items()}
    starts = [arrays[name] for name in names]
    unknowns = Unknowns(map(arguments.checked_unknown, names, starts, groups))
    arguments.require_one_batch(arrays)
    limits = {}
    if bounds is not None:
        limits = arguments.checked_bounds(bounds, unknowns, starts, count)

    dtype = xp.common_dtype(named.values())
    require_unrounded("fit", dtype, {k: (x, likely_place(x)) for k, x in arrays.items()})
    # Whole numbers in the data may be indices or masks.
    floats = {k: x for k, x in arrays.items() if k in names or xp.kind(x.dtype) == "float"}
    floats = arguments.in_one_type("fit", floats | limits | {"loss_scale": scale}, dtype)
    solving, like = xp.solving(), floats[names[0]]
    inputs = [
        floats[k] if k in floats else solving.beside(x, like) for k, x in arrays.items()
    ]
    with solving.exactly(like):
        function, shared, result = solving.closed(residual, inputs)
        arguments.require_rows(result)
        given = Inputs(tuple(inputs[len(names) :]), floats["loss_scale"], shared=shared)
        residuals, starts = Residuals(unknowns, loss, function), inputs[: len(names)]
        sides = [floats[k] for k in limits]
        if isinstance(residual, Recordable):
            residuals, given = residual.recorded(residuals, given, starts, sides)
            starts, sides = tree_map(
                lambda x: xp.cast(x, given.scale.dtype), (starts, sides)
            )
        found = solving.compiled(_fitted, (residuals, settings))(starts, sides, given)
    values = tuple(xp.cast(x, dtype) for x in found.values)
    return Fit(values if count else values[0], xp.cast(found.cost, dtype), *found[2:])
