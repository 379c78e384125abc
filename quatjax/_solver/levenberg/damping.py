"""The damping λ, as a fraction of the diagonal D, from step to step.

Here `eps` is the share of the diagonal that rounding hides in a linear solve.
"""

from typing import NamedTuple

from quatjax._backends import Array
from quatjax._solver.levenberg.control_flow import Namespace

FIRST = 1e-4  # as in Ceres, whose first trust region has a radius of 1e4
MOST = 1e16  # beyond 1 / ε the diagonal is all that is left of the matrix
_FADING = 0.1  # in a step, which is as fast as the damping can fall
_FROM_NONE = 100  # the first growth after an undamped step, which has far to go


class Damping(NamedTuple):
    factor: Array
    growth: Array
    """What the next rejection multiplies it by."""
    is_probing: Array
    """Whether it was taken off to see if it kept the steps small, and none has grown."""


def least(eps: float) -> float:
    """It keeps a singular matrix definite in spite of rounding."""
    return 1e-14 if eps < 1e-10 else 1e-6


def slight(eps: float) -> float:
    """Up to this, a step counts as undamped."""
    return 1e-11 if eps < 1e-10 else 1e-5


def starting(factor: Array, eps: float, xp: Namespace) -> Damping:
    factor = xp.clip(factor, least(eps), 1)
    growth = xp.where(factor <= slight(eps), _FROM_NONE, xp.full_like(factor, 2))
    return Damping(factor, growth, factor < 0)


def after_step(
    old: Damping, gain_ratio: Array, probes: Array, eps: float, xp: Namespace
) -> Damping:
    """Nielsen's rule (1999), with falls of up to 10 in place of 3.

    Where it `probes`, the damping is taken off once, and then climbs back as it must.
    """
    is_good, starts_probe = gain_ratio > 0, probes & ~old.is_probing
    fall = xp.clip(1 - (2 * xp.clip(gain_ratio, 0, 1) - 1) ** 3, 0.1, None)
    less = xp.clip(old.factor * fall, least(eps), None)
    more = xp.clip(old.factor * old.growth, slight(eps), None)
    growth = xp.where(is_good, 2, xp.clip(2 * old.growth, None, _FROM_NONE))
    return Damping(
        xp.where(starts_probe, least(eps), xp.where(is_good, less, more)),
        xp.where(starts_probe | is_good & (less <= slight(eps)), _FROM_NONE, growth),
        probes | old.is_probing & ~is_good,
    )


def remembered(
    max_diagonal: Array,
    diagonal: Array,
    factor: Array,
    gain_ratio: Array,
    eps: float,
    xp: Namespace,
) -> Array:
    """The largest diagonal of late, which is D for a careful step.

    A column that shrinks then stays damped, as in MINPACK (Moré 1978). Good steps without
    damping let the memory fade, or a far start's huge columns would hold the solve back.
    """
    fades = ((factor <= slight(eps)) & (gain_ratio > 0))[..., None]
    return xp.fmax(xp.where(fades, _FADING * max_diagonal, max_diagonal), diagonal)


def has_collapsed(diagonal: Array, before: Array) -> Array:
    """Whether a step shrank a column of the Jacobian a thousandfold, as a plateau does."""
    return (diagonal < 1e-6 * before).any(-1)
