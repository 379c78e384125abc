"""When a point is a local minimum to the tolerance, as far as steps can show.

A small step proves nothing, for heavy damping makes every step small.
"""

from typing import NamedTuple

from quatjax._backends import Array
from quatjax._solver.levenberg import damping as rule
from quatjax._solver.levenberg.control_flow import Namespace
from quatjax._solver.levenberg.damping import Damping

_LIGHT, _HEAVY = 1e-7, 1e3  # dampings: one that hides little, and one that hides all


class Thresholds(NamedTuple):
    """Reductions of the cost, at one point."""

    noise: Array
    """The least that rounding lets one see."""
    negligible: Array
    """At a minimum no step is predicted to gain more: `tolerance` times the cost."""
    polished: Array
    """While the reductions keep halving, the solve goes on down to this."""


def rounding_cost(reach: Array, diagonal: Array, xp: Namespace) -> Array:
    """What it can cost to move each variable by epsilon times its `reach`."""
    errors = xp.where(diagonal > 0, reach, 0) * float(xp.finfo(diagonal.dtype).eps)
    return 8 * (diagonal * xp.asarray(errors, dtype=diagonal.dtype) ** 2).sum(-1)


def thresholds(
    cost: Array,
    rounding_cost: Array,
    tolerance: Array | float,
    polish: Array | float,
    eps: float,
    xp: Namespace,
) -> Thresholds:
    """`rounding_cost` is what rounding the variables adds to an exact fit."""
    # In float64 the tolerance covers most of the residuals' rounding. In float32 this must.
    cross = (0.01 if eps < 1e-10 else 0.3) * xp.sqrt(rounding_cost) * xp.sqrt(cost)
    noise = rounding_cost + cross + 4 * eps * cost
    return Thresholds(noise, tolerance * cost + noise, polish * cost + noise)


def shows_a_minimum(
    predicted: Array, gain_ratio: Array, damping: Damping, noise: Array, eps: float
) -> Array:
    """Whether a small step is small for a better reason than its damping.

    It is if it was undamped, if the cost was seen to curve up, or if all less damped steps
    have failed and this one is lost in rounding.
    """
    has_climbed = damping.is_probing & (damping.factor < _HEAVY)
    is_visible = predicted > 10 * noise
    curves_up = (gain_ratio > 0) & (gain_ratio < 0.9) & is_visible
    return (
        (damping.factor <= rule.slight(eps))
        | ((damping.factor < _LIGHT) | has_climbed) & curves_up
        | has_climbed & ~is_visible
    )


def is_worth_polishing(reduction: Array, before: Array, limits: Thresholds) -> Array:
    """Whether the reductions still halve, and so each step buys digits."""
    return (reduction < 0.5 * before) & (reduction > limits.polished)


def _has_fallen(
    cost: Array, max_cost: Array, share: float, eps: float, xp: Namespace
) -> Array:
    # Residuals are whitened, so a start that costs more than this is no yardstick.
    return cost <= share * xp.clip(max_cost, None, eps**-0.5)


def is_exact_fit(
    cost: Array, rounding_cost: Array, max_cost: Array, eps: float, xp: Namespace
) -> Array:
    """With the `rounding_cost` of variables as large as they have been."""
    return (cost <= 100 * rounding_cost) & _has_fallen(cost, max_cost, eps, eps, xp)


def is_rounding(cost: Array, max_cost: Array, eps: float, xp: Namespace) -> Array:
    """Of a cost that no step lowers: whether it is that of the residuals' own rounding."""
    return _has_fallen(cost, max_cost, eps**1.5, eps, xp)


def vanished(diagonal: Array, max_diagonal: Array, eps: float) -> Array:
    """The columns that have all but gone. Their slopes no longer tell where to go."""
    return diagonal < eps * max_diagonal
