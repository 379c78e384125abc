"""The terms that most problems have: a measured row, and a measured step between two."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax import se3
from quatjax._api.arguments import ArrayLike, as_array
from quatjax._backends import xp
from quatjax._geometry.se3 import join_pose, relative_motion, split_pose
from quatjax._markers import OnGroup, Pose, is_on_group
from quatjax._solver.robust_losses import Loss
from quatjax._solver.row_checks import row_numbers
from quatjax._solver.sparse.problem import ResidualFunction, Space
from quatjax.least_squares._terms import Term


def _relative(a: Array, b: Array) -> Array:
    """a⁻¹ b. Stored, its second derivatives compile in a quarter of the time."""
    motion: Array = xp.barrier(join_pose(relative_motion(split_pose(a), split_pose(b))))
    return motion


def _prior_residual(x: Any, value: Any) -> Any:
    if is_on_group(x):
        return x._group.difference(value._array, x._array)
    return x - value.astype(x.dtype)


def _between_residual(first: Any, second: Any, measured: Any) -> Any:
    if isinstance(first, Pose):
        step = _relative(first.wxyz_xyz, second.wxyz_xyz)
        return se3.log(_relative(measured.wxyz_xyz, step))
    return _prior_residual(
        first.inverse() @ second if is_on_group(first) else second - first, measured
    )


def _between_poses_linearized(
    first: Array, second: Array, measured: Pose
) -> tuple[Array, Array]:
    """A step of the first acts as minus Ad(Xⱼ⁻¹ Xᵢ) times it would on the second."""
    r = _between_residual(Pose(first), Pose(second), measured)
    at_second = se3.jacobian(r, inverse=True)
    back = se3.adjoint(_relative(second, first))
    at_first = -sum(
        at_second[:, :, k, None] * back[:, None, k] for k in range(6)
    )  # it fuses
    return r, jnp.concatenate([at_first, at_second], -1)


def _kind(marker: type | None, size: int) -> str:
    return f"a {marker.__name__}" if marker else f"a plain array with {size} columns"


def is_ready_made(residual: Any) -> bool:
    return residual in (_prior_residual, _between_residual)


def ready_made_function(
    function: str, term: Term, spaces: Sequence[Space]
) -> ResidualFunction | None:
    """For a term of `prior` or `between`, whose data must be of its variable's kind."""
    if not is_ready_made(term.residual):
        return None
    (given,), space, name = term.data, spaces[0], term.variables[0][0]
    found = _kind(given._kind, 0) if is_on_group(given) else _kind(None, given.shape[1])
    if found != (wanted := _kind(space.marker, space.tangent_size)):
        raise TypeError(
            f"{function}: {name!r} is {wanted}, so its `{vars(term.residual)['argument']}` "
            f"must be one too, got {found}"
        )
    is_graph = term.residual is _between_residual and space.marker is Pose
    return ResidualFunction(
        term.residual, tuple(spaces), _between_poses_linearized if is_graph else None
    )


def _term(
    residual: Any, name: str, rows: dict[str, Any], measured: Any, **options: Any
) -> Term:
    function = f"least_squares.{residual.__qualname__.partition('.')[0]}"
    numbers = [row_numbers(function, *pair) for pair in rows.items()]
    if not is_on_group(measured):
        measured = as_array(function, residual.argument, measured)
    (array,), count = jax.tree.leaves(measured), len(numbers[0])
    if np.ndim(array) != 2 or len(array) != count:
        raise ValueError(
            f"{function}: `{residual.argument}` must have {count} rows, one for each row "
            f"number, got an array of shape {np.shape(array)}"
        )
    return Term(residual, [(name, x) for x in numbers], (measured,), **options)


def prior(
    name: str,
    rows: ArrayLike,
    values: OnGroup | ArrayLike,
    information: ArrayLike,
    *,
    loss: Loss = None,
    loss_scale: ArrayLike = 1.0,
) -> Term:
    """The term that holds M `rows` of a variable near `values`, which are of its kind.

    The residual is `x − value`, or for a marker `difference(value, x)`. The other arguments
    are as for `Term`.

    Examples:
        >>> term = qj.least_squares.prior("x", [0, 0], [[1], [5]], [[[3]], [[1]]])
        >>> print(qj.least_squares.solve([term], {"x": [[0.0]]}).variables["x"])
        [[2.]]
    """
    options = {"information": information, "loss": loss, "loss_scale": loss_scale}
    return _term(_prior_residual, name, {"rows": rows}, values, **options)


def between(
    name: str,
    first: ArrayLike,
    second: ArrayLike,
    measurements: OnGroup | ArrayLike,
    information: ArrayLike,
    *,
    loss: Loss = None,
    loss_scale: ArrayLike = 1.0,
) -> Term:
    """The term for M measured steps from the `first` rows of a variable to the `second`.

    `measurements` are of the variable's kind. The residual is `xⱼ − xᵢ − z`, or for a
    marker `log(Z⁻¹ Xᵢ⁻¹ Xⱼ)`. The other arguments are as for `Term`.

    Examples:
        >>> step = qj.PlanarPose([[1, 0, 2, 0]])
        >>> term = qj.least_squares.between("poses", [0], [1], step, np.eye(3))
        >>> start = {"poses": qj.PlanarPose(qj.se2.identity(2))}
        >>> print(qj.least_squares.cost([term], start))
        2.0
    """
    options = {"information": information, "loss": loss, "loss_scale": loss_scale}
    rows = {"first": first, "second": second}
    return _term(_between_residual, name, rows, measurements, **options)


# A pickled term then names a public module, and no private file.
for _maker, _residual, _argument in (
    (prior, _prior_residual, "values"),
    (between, _between_residual, "measurements"),
):
    vars(_maker)["_residual"], vars(_residual)["argument"] = _residual, _argument
    _residual.__module__ = "quatjax.least_squares"
    _residual.__qualname__ = f"{_maker.__name__}._residual"
