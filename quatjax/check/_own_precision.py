"""Whether a derivative that is right in float64 is grossly wrong in the user's precision.

Rounding the input changes any function's derivative, and much so beside a kink or a pole.
That is no fault. The fault is to lose digits that the input has, as `1 − cos θ` does.
"""

import numpy as np
from numpy.typing import NDArray

from quatjax._api.host import Floats
from quatjax.check._probe import Probe
from quatjax.check._reference import Reference, Tolerance
from quatjax.check._subject import BRAIN, HALF

_GROSS = 0.05  # of the derivative's size: hardly more than one digit is left
_ROUNDINGS = 100  # errors of this many epsilons are what any long computation has
_NEARBY = 0.1  # a slope counts as no smaller than its change over this distance
_OF_ALL = 1e-3  # of the largest derivative: a smaller one may be what is left of such
_NUDGE, _NUDGES = 8, 3  # in epsilons, and how many pairs
_FAR = np.array([-4.0, -1.0, 1.0, 4.0])


def precision_name(eps: float) -> str:
    return {HALF: "float16", BRAIN: "bfloat16"}.get(eps, "float32")


def _sizes(probe: Probe, reference: Reference, order: int) -> Floats:
    """What each error is held against. It is infinite where the reference is unsure."""
    (slopes, errors), (bends, _) = reference.estimates
    entries = np.fmax(np.abs(slopes), np.abs(bends) * (_NEARBY if order == 1 else 1))
    sizes = probe.largest_by_input(entries)
    is_known = ~reference.kinked & (sizes > errors)
    least = _OF_ALL * np.where(is_known, sizes, 0).max()
    return np.where(is_known, np.maximum(sizes, least), np.inf)


def _with_rounded_input(probe: Probe, mode: str, order: int) -> tuple[Floats, Floats]:
    """The float64 derivative at the float32 input, and how far a few roundings move it."""
    subject, rng = probe.subject, np.random.default_rng(0)
    point = subject.point.astype(np.float32).astype(np.float64)
    nudges = rng.choice([-1, 1], (_NUDGES, len(point))) * np.maximum(np.abs(point), 1)
    nudges *= _NUDGE * subject.own_eps
    centre, *around = (
        probe.derivatives(mode, order, subject.at(point + x))
        for x in (0, *nudges, *-nudges)
    )
    return centre, np.abs(np.array(around) - centre).max(0)


def grossly_wrong(
    probe: Probe,
    reference: Reference,
    tolerance: Tolerance,
    mode: str,
    order: int,
    wide: Floats,
    narrow: Floats,
) -> NDArray[np.bool_]:
    """The entries of `narrow` that are. Only a suspicion costs further calls."""
    noise, sizes = _ROUNDINGS * probe.subject.own_eps, _sizes(probe, reference, order)
    allowed = max(_GROSS, noise) * sizes + noise * np.abs(probe.centre)
    allowed += reference.expected(order, tolerance).tolerances
    wrong: NDArray[np.bool_] = np.abs(narrow - wide) > allowed
    if wrong.any():
        # The tail of an activation is what is left of values of about 1.
        far = np.abs(np.nan_to_num(probe.along(_FAR))).max(0)
        lengths = np.abs(probe.directions).max(1, keepdims=True)
        allowed += _OF_ALL * np.minimum(far, 1) * lengths**order
        wrong &= np.abs(narrow - wide) > allowed
    if wrong.any():
        centre, spread = _with_rounded_input(probe, mode, order)
        wrong &= np.abs(narrow - centre) > allowed + 4 * spread
        wrong &= spread.max(0) < sizes / 2  # or the input does not fix the derivative
    return wrong
