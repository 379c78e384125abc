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
_SIZES = (1e3, 30, 1, 3e-2, 1e-3)  # of a step in unknowns that no derivative has measured
_STRETCHES = (1, 1e6)  # of a step off a cusp
_COUNT = len(_DAMPINGS) + 2 * len(_SHARES) + len(_STRETCHES)


class Curvature(NamedTuple):
    gauss_newton: Array
    """The reduction that JᵀJ predicts for an undamped step."""
    newton: Array
    """The same by the Hessian, with its eigenvalues made positive."""
    is_convex: Array
    is_on_a_plateau: Array
    """Whether a column of J has vanished, and the cost does not curve up along it."""
    is_suspect: Array
    """Whether Newton's step may miss a way down, though the Hessian is convex."""
    is_soft: Array
    """Whether even a step of rounding's size would outdate a Hessian that is kept."""
    steps: Array
    """`(..., K, n)` to try: Newton's, undamped first; then ways out of a false minimum."""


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


def is_on_a_cusp(gradient: Array, own: Array, bends: Array) -> Array:
    """Where Newton's step is far shorter than that of JᵀJ, as for √a near 0.

    It may be short for a curvature that ends at once. `own` and `bends` are the diagonals.
    """
    return (own < 1e-3 * bends) & (own > 0) & (gradient != 0)


def _downhill(
    cost: Array, values: Array, axes: Array, slopes: Array, xp: Namespace
) -> Array:
    """Along all negative curvature at once, so far that it would remove the whole cost."""
    bends = xp.clip(-values, 0, None)
    total = (bends * bends).sum(-1)[..., None]
    reach = xp.sqrt(2 * cost[..., None] * bends / xp.where(total > 0, total, 1))
    return (xp.where(slopes > 0, -reach, reach)[..., None] * axes).sum(-2)


def examined(
    point: Quadratic,
    max_diagonal: Array,
    eps: float,
    xp: Namespace,
    eigh: Eigh | None = None,
) -> Curvature:
    cost, gradient, gram, hessian = point[:4]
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
    lengths = slopes[..., None, :] / xp.stack([sizes + x for x in _DAMPINGS], -2)
    damped = -(lengths[..., None] * axes[..., None, :, :]).sum(-2)
    is_convex = values[..., 0] > -(eps**0.4)  # an unfinished solve bends a gauge so much

    # A saddle of a higher order, as x³ has at 0, shows in no derivative that we have.
    is_unmeasured = (own == 0) & (bends == 0) & is_convex[..., None]
    downhill = _downhill(cost, values, axes, slopes, xp)
    downhill = xp.where(is_unmeasured.any(-1)[..., None], 0, downhill)
    pairs = zip(_SHARES, _SIZES, strict=True)
    ways = xp.stack([xp.where(is_unmeasured, x, k**0.5 * downhill) for k, x in pairs], -2)
    both = xp.stack([ways, -ways], -2).reshape(*own.shape[:-1], -1, own.shape[-1])
    is_steep = is_on_a_cusp(gradient, own, bends)
    outward = xp.where(is_steep, -gradient / xp.where(is_steep, own, 1), 0)
    stretched = xp.stack([x * outward for x in _STRETCHES], -2)
    return Curvature(
        gauss_newton,
        0.5 * (slopes**2 / sizes).sum(-1),
        is_convex,
        (vanished(own, max_diagonal, eps) & ~(bends > 0)).any(-1),
        (is_unmeasured | is_steep).any(-1),
        xp.zeros_like(is_convex),
        xp.concatenate([damped, both, stretched], -2),
    )


def of_convex(step: Array, reduction: Array, xp: Namespace) -> Curvature:
    """From Newton's step alone, for a Hessian that is known to be positive definite."""
    is_convex = reduction >= 0
    steps = xp.broadcast_to(step[..., None, :], (*step.shape[:-1], _COUNT, step.shape[-1]))
    no = xp.zeros_like(is_convex)
    return Curvature(reduction, reduction, is_convex, no, no, no, steps)


def is_minimum(found: Curvature, negligible: Array, went_down: Array) -> Array:
    """`went_down` says whether one of the steps was seen to lower the cost."""
    is_flat = (found.gauss_newton <= negligible) | found.is_convex & (
        found.newton <= negligible
    )
    return is_flat & (found.is_convex | ~went_down) & ~found.is_on_a_plateau
