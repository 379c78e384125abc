"""The functions that a processor lacks, from those that it has, to a few epsilons.

So they vectorise, and are the same on every device.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from quatjax._compiler.ir import Node
from quatjax._compiler.operations import Op

# By the bytes of a float. Over its reduced range, each series' next term is under ε / 2.
_EXP_TERMS, _LOG_TERMS, _ARCTAN_TERMS = {4: 8, 8: 14}, {4: 4, 8: 10}, {4: 8, 8: 19}
# ln 2 in two pieces; the product of the first with any exponent is exact.
_LN2 = {
    4: (0.693359375, -2.1219444005469057e-4),
    8: (0.6931471803691238, 1.9082149292705877e-10),
}


def series(x: Node, coefficients: Sequence[float]) -> Node:
    total = x.tape.constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.to(Op.MULTIPLY_ADD, x, coefficient)
    return total


def _maximum(a: Node, b: Node) -> Node:
    """NaN if either is."""
    return ((a > b) | a.to(Op.NE, a)).select(a, b)


def _minimum(a: Node, b: Node) -> Node:
    return ((a < b) | a.to(Op.NE, a)).select(a, b)


def _exp(x: Node) -> Node:
    """2ᵏ exp(r), with |r| ≤ ln 2 / 2."""
    size = x.tape.itemsize
    (high, low), limit = _LN2[size], np.finfo(f"f{size}").maxexp  # beyond it, 0 or ∞
    x = (x < -limit).select(-limit, (x > limit).select(limit, x))
    k = (x.to(Op.EQ, x).select(x, 0) * (1 / math.log(2))).to(Op.RINT)
    power = series(
        x - k * high - k * low, [1 / math.factorial(n) for n in range(_EXP_TERMS[size])]
    )
    half = (k * 0.5).to(Op.FLOOR)  # 2ᵏ itself may be no normal float
    return power * half.to(Op.POWER_OF_TWO) * (k - half).to(Op.POWER_OF_TWO)


def _log(x: Node) -> Node:
    """k ln 2 + ln(1 + f), with ln(1 + f) = 2 artanh(s) for s = f / (2 + f)."""
    size = x.tape.itemsize
    (high, low), is_subnormal = _LN2[size], x < float(np.finfo(f"f{size}").tiny)
    normal = is_subnormal.select(x * 2.0**60, x)
    k = normal.to(Op.EXPONENT)
    doubled = normal * (1 - k).to(Op.POWER_OF_TWO)  # from 2 to 4
    is_high = doubled > 2 * math.sqrt(2)
    f = doubled * is_high.select(0.25, 0.5) - 1
    k = k + is_high.select(1, 0) - is_subnormal.select(60, 0)
    s = f / (f + 2)
    rest = s * s * series(s * s, [2 / (2 * n + 3) for n in range(_LOG_TERMS[size])])
    finite = k * high + (f - (s * (f - rest) - k * low))
    edge = x.to(Op.EQ, 0).select(-math.inf, (x < 0).select(math.nan, x))
    return ((x > 0) & (x < math.inf)).select(finite, edge)


def _log1p(x: Node) -> Node:
    """The logarithm of the rounded sum, corrected for that rounding."""
    whole = x + 1
    correction = (x - (whole - 1)) / whole
    return _log(whole) + correction.to(Op.EQ, correction).select(correction, 0)


def _expm1(x: Node) -> Node:
    """Kahan's form: near 0 the exponential's rounding cancels against its logarithm's."""
    power = _exp(x)
    near = power.to(Op.EQ, 1).select(x, (power - 1) * (x / _log(power)))
    return (abs(x) < 1).select(near, power - 1)


def _tanh(x: Node) -> Node:
    gap = _expm1(abs(x) * -2)
    return (x < 0).select(gap, -gap) / (gap + 2)


def has_sign_bit(x: Node) -> Node:
    """−0 has."""
    return (x < 0) | (1 / x < 0)


def _arctan2(y: Node, x: Node) -> Node:
    """The series within π/8 of an axis or a diagonal, mirrored into the right octant."""
    across, along = abs(y), abs(x)
    is_steep = across > along
    ratio = is_steep.select(along, across) / is_steep.select(across, along)
    ratio = across.to(Op.EQ, along).select(across.to(Op.EQ, 0).select(0, 1), ratio)
    is_diagonal = ratio > math.tan(math.pi / 8)
    t = is_diagonal.select((ratio - 1) / (ratio + 1), ratio)
    terms = [(-1) ** (n + 1) / (2 * n + 3) for n in range(_ARCTAN_TERMS[t.tape.itemsize])]
    angle = t + t * (t * t * series(t * t, terms)) + is_diagonal.select(math.pi / 4, 0)
    angle = is_steep.select(math.pi / 2 - angle, angle)
    angle = has_sign_bit(x).select(math.pi - angle, angle)
    return has_sign_bit(y).select(-angle, angle)


ELEMENTARY: dict[Op, Callable[..., Node]] = {
    Op.MAXIMUM: _maximum,
    Op.MINIMUM: _minimum,
    Op.EXP: _exp,
    Op.LOG: _log,
    Op.LOG1P: _log1p,
    Op.EXPM1: _expm1,
    Op.TANH: _tanh,
    Op.ARCTAN2: _arctan2,
}
