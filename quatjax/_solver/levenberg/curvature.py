"""What the true Hessian says of a point, for a problem that is small enough to hold it.

JᵀJ takes a saddle for a minimum, and where J is singular it takes no point for one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from quatjax._backends import Array
from quatjax._solver.levenberg import damping
from quatjax._solver.levenberg.control_flow import Namespace
from quatjax._solver.levenberg.state import Quadratic
from quatjax._solver.levenberg.stopping import vanished

Eigh: TypeAlias = Callable[[Array], tuple[Array, Array]]
_DAMPINGS = (0, 1e-9, 1e-6, 1e-4, 1e-2, 1, 30)  # of Newton's steps
_SHARES = (1, 3e-2, 1e-3, 3e-5, 1e-6)  # of the cost, that a step downhill is to remove


class Curvature(NamedTuple):
    gauss_newton: Array
    """The reduction that JᵀJ predicts for an undamped step."""
    newton: Array
    """The same by the Hessian, with its eigenvalues made positive."""
    is_convex: Array
    is_on_a_plateau: Array
    """Whether a column of J has vanished, and the cost does not curve up along it."""
    steps: Array
    """`(..., K, n)` to try: Newton's, undamped first; then along negative curvature."""


def _diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def _spectrum(
    matrix: Array, gradient: Array, roots: Array, xp: Namespace, eigh: Eigh | None
) -> tuple[Array, Array, Array]:
    """Of the scaled matrix: eigenvalues, their steps as rows, and the slopes on those."""
    scaled = matrix / roots[..., None] / roots[..., None, :]
    values, vectors = (eigh or xp.linalg.eigh)(xp.where(xp.isfinite(scaled), scaled, 0))
    steps = vectors.mT / roots[..., None, :]
    return values, steps, (steps * gradient[..., None, :]).sum(-1)


def examined(
    point: Quadratic,
    max_diagonal: Array,
    eps: float,
    xp: Namespace,
    eigh: Eigh | None = None,
) -> Curvature:
    cost, gradient, gram, hessian, _ = point
    floor, own, bends = damping.least(eps), _diagonal(gram), _diagonal(hessian)
    hessian = xp.where(xp.isfinite(hessian), hessian, gram)  # it may not exist at a kink
    values, _, slopes = _spectrum(
        gram, gradient, xp.sqrt(xp.where(own > 0, own, 1)), xp, eigh
    )
    gauss_newton = 0.5 * (slopes**2 / (abs(values) + floor)).sum(-1)

    # An unknown that nothing has measured has no scale of its own.
    scales = xp.where(max_diagonal > 0, xp.maximum(own, abs(_diagonal(hessian))), 0)
    usual = xp.amax(scales, -1)[..., None]
    scales = xp.where(scales > 0, scales, xp.where(usual > 0, usual, 1))
    values, axes, slopes = _spectrum(hessian, gradient, xp.sqrt(scales), xp, eigh)
    sizes = abs(values) + floor
    steps = [-((slopes / (sizes + x))[..., None] * axes).sum(-2) for x in _DAMPINGS]
    lowest = values[..., 0]
    reach = xp.where(lowest < 0, xp.sqrt(2 * cost / sizes[..., 0]), 0)[..., None]
    steps += [
        (sign * x**0.5) * reach * axes[..., 0, :] for x in _SHARES for sign in (1, -1)
    ]
    return Curvature(
        gauss_newton,
        0.5 * (slopes**2 / sizes).sum(-1),
        lowest > -(eps**0.4),  # an unfinished solve bends a free gauge by about so much
        (vanished(own, max_diagonal, eps) & ~(bends > 0)).any(-1),
        xp.stack(steps, -2),
    )


def of_convex(step: Array, gradient: Array, xp: Namespace) -> Curvature:
    """From Newton's step alone, for a Hessian that is known to be positive definite."""
    reduction, count = -0.5 * (step * gradient).sum(-1), len(_DAMPINGS) + 2 * len(_SHARES)
    is_convex = reduction >= 0
    shape = (*step.shape[:-1], count, step.shape[-1])
    steps = xp.broadcast_to(step[..., None, :], shape)
    return Curvature(reduction, reduction, is_convex, xp.zeros_like(is_convex), steps)


def is_minimum(found: Curvature, negligible: Array, went_down: Array) -> Array:
    """`went_down` says whether one of the steps was seen to lower the cost."""
    is_flat = (found.gauss_newton <= negligible) | found.is_convex & (
        found.newton <= negligible
    )
    return is_flat & (found.is_convex | ~went_down) & ~found.is_on_a_plateau
