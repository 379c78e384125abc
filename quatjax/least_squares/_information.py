"""Checks on a term's information matrices: their shape, symmetry and sign."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._api.arguments import as_array
from quatjax._api.host import Floats, require_rows
from quatjax._backends import xp
from quatjax._solver.definite import are_definite

# Both allow for a matrix that was computed in float32, whatever its type is now.
_ASYMMETRY = 3e-4  # of √(ΩᵢᵢΩⱼⱼ): the root of epsilon, as the inverse of a covariance has
_NEGATIVE = 1e-6  # of the trace: some epsilons, as a product of low rank has


def _are_asymmetric(matrices: Any) -> Any:
    roots = abs(matrices.diagonal(0, -2, -1)) ** 0.5
    scales = roots[..., None] * roots[..., None, :]
    # The floor is for a row that is all rounding.
    allowed = _ASYMMETRY * scales + 1e-14 * scales.max((-2, -1), keepdims=True, initial=0)
    return (abs(matrices - matrices.mT) > allowed).any((-2, -1))


@jax.jit
def _are_asymmetric_when_traced(matrices: Array) -> Array:
    """Exactly symmetric ones skip the bound. It would double a graph's optax step."""
    differ = (matrices != matrices.mT).any((-2, -1))
    found: Array = jax.lax.cond(
        differ.any(), lambda: _are_asymmetric(matrices), lambda: differ
    )
    return found


def _raised(matrices: Any, library: Any) -> Any:
    """So that they are definite if they were semidefinite to rounding."""
    traces = matrices.trace(0, 1, 2)[:, None, None]
    is_zero = ~matrices.any((1, 2), keepdims=True)
    identity = library.eye(matrices.shape[1], dtype=matrices.dtype)[None]
    return matrices + library.where(is_zero, 1, _NEGATIVE * traces) * identity


def checked_information(function: str, information: Any, count: int) -> Any:
    """`(k, k)` or `(count, k, k)`, as it was given."""
    matrices = as_array(function, "information", information)
    shape = matrices.shape
    if len(shape) < 2 or shape[-2] != shape[-1] or shape[:-2] not in ((), (count,)):
        raise ValueError(
            f"{function}: `information` must have shape (k, k) or ({count}, k, k), got "
            f"{shape}"
        )
    if not xp.is_traced(matrices):
        with np.errstate(invalid="ignore"):
            is_bad = np.atleast_1d(_are_asymmetric(np.asarray(matrices, float)))
        if is_bad.any():
            raise ValueError(
                f"{function}: `information` must be symmetric, but matrix "
                f"{is_bad.argmax()} is not. It is the inverse of a covariance, not its root"
            )
    return matrices


def metric_of(information: Any, count: int) -> Any:
    """`(count, k, k)`, exactly symmetric. A traced one that is far from that is NaN."""
    is_traced = xp.is_traced(information)
    library: Any = jnp if is_traced else np
    matrices = library.asarray(information)
    if xp.kind(matrices.dtype) != "float":
        matrices = matrices.astype(float)
    metric = (matrices + matrices.mT) / 2
    if is_traced:
        is_bad = _are_asymmetric_when_traced(jax.lax.stop_gradient(matrices))
        metric = metric * xp.nan_unless(~is_bad, metric)[..., None, None]
    return library.broadcast_to(metric, (count, *metric.shape[-2:]))


def require_semidefinite(function: str, number: int, metric: Floats) -> None:
    """Or the cost would have no lower bound."""
    name = f"terms[{number}].information"
    require_rows(function, name, np.isfinite(metric).all((1, 2)))
    require_rows(function, name, are_definite(_raised(metric, np)), "positive semidefinite")


def nan_unless_semidefinite(metric: Array) -> Array:
    is_good = jnp.isfinite(jnp.linalg.cholesky(_raised(metric, jnp))).all((1, 2))
    return metric * xp.nan_unless(is_good, metric)[:, None, None]
