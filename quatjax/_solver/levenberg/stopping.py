"""When a point is a local minimum to the tolerance, as far as steps can show.

A small step proves nothing, for heavy damping makes every step small.
"""

from collections.abc import Sequence
from typing import NamedTuple

from quatjax._backends import Array
from quatjax._solver.levenberg import damping as rule
from quatjax._solver.levenberg.control_flow import Namespace
from quatjax._solver.levenberg.damping import Damping

_LIGHT, _HEAVY = 1e-7, 1e3  # dampings: one that hides little, and one that hides all
_MOVED = 1e-3  # of the mean: a residual that moves less, squared, counts in proportion
_SETTLED = 1e-8  # of the cost: a step of 1e-4 of the residuals, which no derivative feels


class Thresholds(NamedTuple):
    """Reductions of the cost, at one point."""

    noise: Array
    """The least that rounding lets one see."""
    negligible: Array
    """At a minimum no step is predicted to gain more: `tolerance` times the cost."""
    polished: Array
    """While the reductions keep halving, the solve goes on down to this."""
    settled: Array
    """The same for Newton's predictions, which the gradient gives far below the `noise`."""
    unseen: Array
    """`negligible`, for predictions that no cost checks."""
    rounding: Array
    """What rounding the variables adds to an exact fit."""


def rounding_cost(reach: Array, diagonal: Array, xp: Namespace) -> Array:
    """What it can cost to move each variable by epsilon times its `reach`."""
    errors = xp.where(diagonal > 0, reach, 0) * float(xp.finfo(diagonal.dtype).eps)
    return 8 * (diagonal * xp.asarray(errors, dtype=diagonal.dtype) ** 2).sum(-1)


def cost_at_stake(
    costs: Sequence[Array], energies: Sequence[Array], xp: Namespace
) -> Array:
    """The cost that the tolerance is a share of, for a step.

    Each term gives its residuals' costs, and how far the step moves each, squared. Only
    those that it moves count, or a large part that is done would hide a soft one that is
    not. And a term that takes most of the step is not excused by the cost of another.
    """
    total, count = sum(x.sum(-1) for x in energies), sum(x.shape[-1] for x in energies)
    usual = _MOVED * xp.where(total > 0, total, 1)[..., None] / max(count, 1)
    pairs = zip(costs, energies, strict=True)
    moved = [(cost * xp.clip(x / usual, None, 1)).sum(-1) for cost, x in pairs]
    stake = xp.where(total > 0, sum(moved), sum(x.sum(-1) for x in costs))
    one = stake / max(count, 1)  # for a term that fits exactly, such as an anchor
    for own, x in zip(moved, energies, strict=True):
        share = x.sum(-1) / xp.where(total > 0, total, 1)
        is_most = share * stake > own + one
        stake = xp.where(is_most, (own + one) / xp.where(is_most, share, 1), stake)
    return stake


def thresholds(
    cost: Array,
    rounding_cost: Array,
    tolerance: Array | float,
    polish: Array | float,
    eps: float,
    xp: Namespace,
    at_stake: Array | None = None,
) -> Thresholds:
    """`rounding_cost` is what rounding the variables adds to an exact fit."""

    def noise_in(cost: Array) -> Array:
        # In float64 the tolerance covers most of the residuals' rounding; not in float32.
        cross = (0.01 if eps < 1e-10 else 0.3) * xp.sqrt(rounding_cost) * xp.sqrt(cost)
        return rounding_cost + cross + 4 * eps * cost

    noise = noise_in(cost)
    stake, own_noise = (cost, noise) if at_stake is None else (at_stake, noise_in(at_stake))
    return Thresholds(
        noise,
        tolerance * stake + own_noise,
        polish * stake + own_noise,
        xp.clip(polish + 0 * stake, 0.1 * eps, _SETTLED) * stake + 0.01 * rounding_cost,
        tolerance * stake,
        rounding_cost,
    )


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


def remaining_reduction(
    predicted: Array, gain_ratio: Array, noise: Array, xp: Namespace
) -> Array:
    """What is left to gain along a step, by the curvature that the cost showed.

    That is 2 − `gain_ratio` times the model's. Large residuals can flatten a valley so that
    each step goes a small part of the way, and beside a saddle there is no end to it.
    """
    share = xp.where(predicted > 10 * noise, xp.clip(2 - gain_ratio, 0, 1), 1)
    return abs(predicted) / share


def goes_on_unseen(
    predicted: Array, before: Array, damping: Damping, limits: Thresholds, eps: float
) -> Array:
    """Whether undamped steps still shrink, though the cost's rounding hides what they gain.

    The gradient has more digits than the cost, and in float32 a derivative needs them.
    """
    is_unseen = (predicted <= 10 * limits.noise) & (damping.factor <= rule.slight(eps))
    is_left = predicted * before > limits.unseen * (before - predicted)
    return is_unseen & (predicted < before) & is_left & (predicted > limits.rounding)


def is_worth_polishing(reduction: Array, before: Array, enough: Array) -> Array:
    """Whether the reductions still halve, and so each step buys digits."""
    return (reduction < 0.5 * before) & (reduction > enough)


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
