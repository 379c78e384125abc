"""Forces that balance exactly, for the Hessian of a point that is only near a minimum.

The Hessian is JᵀWJ plus the remainder Σ fᵢ ∇²rᵢ, for the forces f = W r. Along a free gauge
it is zero only if the gradient Jᵀf is. Any gradient at all, even rounding's, bends the
gauge and couples it to the rest, and the inverse is then wrong in its first digit. So the
remainder takes the forces that a Gauss-Newton step would leave. That changes it by no more
than the point's own error does.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

from quatjax._solver.levenberg.control_flow import ControlFlow

Product: TypeAlias = Callable[[Any], Any]

_ROUNDS = 4  # each leaves `Imbalance.share` of the gradient
_MOST_BEND = (
    0.03  # at a smooth minimum a bend or its share is the root of the tolerance, or less
)
_MOST_CREEP = 0.1  # far below 1, or a direction that is only soft would pass for a gauge


class Linearized(Protocol):
    @property
    def cost(self) -> Any: ...
    @property
    def gradient(self) -> Any: ...
    def forces(self) -> Sequence[Any]: ...

    def reactions(self, step: Any) -> Sequence[Any]:
        """W J step: how the forces change."""

    def times(self, step: Any) -> Any:
        """JᵀWJ step."""


class Imbalance(NamedTuple):
    share: Any
    """Of the residuals' length, what a step down the gradient would remove."""
    bend: Any
    """About how much that bends a free gauge, as a fraction of the Hessian's diagonal."""
    is_smooth: Any
    """False where an exact fit ends on a kink, as a length does, or far from a minimum."""

    @property
    def damping(self) -> Any:
        """Enough to outweigh the bend of `share` times the remainder."""
        return self.share * self.bend


class Balanced(NamedTuple):
    forces: list[Any]
    creep: Any
    """The most that the weakening bends a gauge which turns them, as a fraction of JᵀWJ.

    A solution may creep along such a gauge without end, and is none the worse for it.
    """


def _root_of_ratio(above: Any, below: Any, xp: Any) -> Any:
    return xp.sqrt(abs(above) / xp.where(below == 0, xp.inf, abs(below)))


def imbalance(here: Linearized, remainder: Product, diagonal: Any, xp: Any) -> Imbalance:
    scales = xp.where(diagonal > 0, diagonal, xp.inf)
    down = here.gradient / scales
    slope, bent = (here.gradient * down).sum(), remainder(down)
    curvature = (down * here.times(down)).sum() + abs((down * bent).sum())
    share = _root_of_ratio(slope, curvature, xp) * _root_of_ratio(slope, 2 * here.cost, xp)
    share = xp.minimum(share, 1)
    bend = share * _root_of_ratio((bent * (bent / scales)).sum(), slope, xp)
    # Where J vanishes, the diagonal is so small that the last sum can overflow.
    bend = xp.where(share > 0, xp.minimum(bend, 1), 0)
    is_void = (here.cost == 0) & (diagonal == 0).all()
    return Imbalance(share, bend, ~(xp.minimum(bend, share) > _MOST_BEND) & ~is_void)


def balanced_forces(
    here: Linearized, solve: Product, least: float, flow: ControlFlow
) -> Balanced:
    """`solve` inverts JᵀWJ plus the imbalance's `share` of the remainder, with its damping.

    That share holds the step back where a minimum is one because J vanishes, as for x² + 1.

    A gauge may also turn the residuals, and keep only their lengths. There the remainder
    cancels JᵀWJ. The forces are weakened by twice what the step changes them, and by
    `least` at the least, which leaves such a gauge bent upwards.
    """

    def refined(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        step, image, count = state
        step = step + solve(here.gradient - image)
        return step, here.times(step), count + 1

    zero = 0 * here.gradient
    start: tuple[Any, Any, Any] = zero, zero, 0
    step, image, _ = flow.while_loop(lambda x: x[2] < _ROUNDS, refined, start)
    change = _root_of_ratio((step * image).sum(), 2 * here.cost, flow.xp)
    weakening = flow.xp.clip(2 * change, least, 1)
    pairs = zip(here.forces(), here.reactions(step), strict=True)
    forces = [(1 - weakening) * (f - x) for f, x in pairs]
    return Balanced(forces, flow.xp.minimum(2 * weakening, _MOST_CREEP))
