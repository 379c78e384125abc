"""What the true Hessian says of a point, for a problem that is small enough to hold it.

JᵀJ takes a saddle for a minimum, and where J is singular it takes no point for one.
"""

from typing import Any, NamedTuple

from quatjax._methods.descent import damping
from quatjax._methods.descent.stopping import vanished

_DAMPINGS = (0, 1e-9, 1e-6, 1e-4, 1e-2, 1, 30)  # of Newton's steps
_SHARES = (1, 3e-2, 1e-3, 3e-5, 1e-6)  # of the cost, that a step downhill is to remove


class Curvature(NamedTuple):
    gauss_newton: Any
    """The reduction that JᵀJ predicts for an undamped step."""
    newton: Any
    """The same by the Hessian, with its eigenvalues made positive."""
    is_convex: Any
    is_on_a_plateau: Any
    """Whether a column of J has vanished, and the cost does not curve up along it."""
    steps: Any
    """`(..., K, n)` to try: Newton's, undamped first; then along negative curvature."""


def _diagonal(matrix: Any) -> Any:
    return matrix.diagonal(0, -2, -1)


def _spectrum(
    matrix: Any, gradient: Any, roots: Any, xp: Any, eigh: Any
) -> tuple[Any, Any, Any]:
    """Of the scaled matrix: eigenvalues, their steps as rows, and the slopes on those."""
    scaled = matrix / roots[..., None] / roots[..., None, :]
    values, vectors = (eigh or xp.linalg.eigh)(xp.where(xp.isfinite(scaled), scaled, 0))
    steps = vectors.mT / roots[..., None, :]
    return values, steps, (steps * gradient[..., None, :]).sum(-1)


def examined(
    cost: Any,
    gradient: Any,
    gram: Any,
    hessian: Any,
    largest: Any,
    eps: float,
    xp: Any,
    eigh: Any = None,
) -> Curvature:
    """`gram` is JᵀJ, and `largest` the most that its diagonal has been."""
    floor, own, bends = damping.least(eps), _diagonal(gram), _diagonal(hessian)
    hessian = xp.where(xp.isfinite(hessian), hessian, gram)  # it may not exist at a kink
    values, _, slopes = _spectrum(
        gram, gradient, xp.sqrt(xp.where(own > 0, own, 1)), xp, eigh
    )
    gauss_newton = 0.5 * (slopes**2 / (abs(values) + floor)).sum(-1)

    # An unknown that nothing has measured has no scale of its own.
    scales = xp.where(largest > 0, xp.maximum(own, abs(_diagonal(hessian))), 0)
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
        (vanished(own, largest, eps) & ~(bends > 0)).any(-1),
        xp.stack(steps, -2),
    )


def of_convex(step: Any, gradient: Any, xp: Any) -> Curvature:
    """From Newton's step alone, for a Hessian that is known to be positive definite."""
    reduction, count = -0.5 * (step * gradient).sum(-1), len(_DAMPINGS) + 2 * len(_SHARES)
    is_convex = reduction >= 0
    shape = (*step.shape[:-1], count, step.shape[-1])
    steps = xp.broadcast_to(step[..., None, :], shape)
    return Curvature(reduction, reduction, is_convex, xp.zeros_like(is_convex), steps)


def is_minimum(found: Curvature, enough: Any, went_down: Any) -> Any:
    """`went_down` says whether one of the steps was seen to lower the cost."""
    is_flat = (found.gauss_newton <= enough) | found.is_convex & (found.newton <= enough)
    return is_flat & (found.is_convex | ~went_down) & ~found.is_on_a_plateau
