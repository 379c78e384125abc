"""The functions that a tape lacks, from those that it has, to a few epsilons.

So they vectorise, and are the same on every device.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from quatjax._compiler.ir import Node

# By the bytes of a float. Over its reduced range, each series' next term is under ε / 2.
_EXP_TERMS, _LOG_TERMS, _ARCTAN_TERMS = {4: 8, 8: 14}, {4: 4, 8: 10}, {4: 8, 8: 19}
# ln 2 in two pieces; the product of the first with any exponent is exact.
_LN2 = {
    4: (0.693359375, -2.1219444005469057e-4),
    8: (0.6931471803691238, 1.9082149292705877e-10),
}


def _series(x: Node, coefficients: Sequence[float]) -> Node:
    total = x.tape.constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.to("multiply_add", x, coefficient)
    return total


def _maximum(a: Node, b: Node) -> Node:
    """NaN if either is."""
    return (a > b).to("or", a.to("ne", a)).to("select", a, b)


def _minimum(a: Node, b: Node) -> Node:
    return (a < b).to("or", a.to("ne", a)).to("select", a, b)


def _exp(x: Node) -> Node:
    """2ᵏ exp(r), with |r| ≤ ln 2 / 2."""
    size = x.tape.itemsize
    (high, low), limit = _LN2[size], np.finfo(f"f{size}").maxexp  # beyond it, 0 or ∞
    x = (x < -limit).to("select", -limit, (x > limit).to("select", limit, x))
    k = (x.to("eq", x).to("select", x, 0) * (1 / math.log(2))).to("rint")
    power = _series(
        x - k * high - k * low, [1 / math.factorial(n) for n in range(_EXP_TERMS[size])]
    )
    half = (k * 0.5).to("floor")  # 2ᵏ itself may be no normal float
    return power * half.to("power_of_two") * (k - half).to("power_of_two")


def _log(x: Node) -> Node:
    """k ln 2 + ln(1 + f), with ln(1 + f) = 2 artanh(s) for s = f / (2 + f)."""
    size = x.tape.itemsize
    (high, low), is_subnormal = _LN2[size], x < float(np.finfo(f"f{size}").tiny)
    normal = is_subnormal.to("select", x * 2.0**60, x)
    k = normal.to("exponent")
    doubled = normal * (1 - k).to("power_of_two")  # from 2 to 4
    is_high = doubled > 2 * math.sqrt(2)
    f = doubled * is_high.to("select", 0.25, 0.5) - 1
    k = k + is_high.to("select", 1, 0) - is_subnormal.to("select", 60, 0)
    s = f / (f + 2)
    rest = s * s * _series(s * s, [2 / (2 * n + 3) for n in range(_LOG_TERMS[size])])
    finite = k * high + (f - (s * (f - rest) - k * low))
    edge = x.to("eq", 0).to("select", -math.inf, (x < 0).to("select", math.nan, x))
    return (x > 0).to("and", x < math.inf).to("select", finite, edge)


def _log1p(x: Node) -> Node:
    """The logarithm of the rounded sum, corrected for that rounding."""
    whole = x + 1
    correction = (x - (whole - 1)) / whole
    return _log(whole) + correction.to("eq", correction).to("select", correction, 0)


def _expm1(x: Node) -> Node:
    """Kahan's form: near 0 the exponential's rounding cancels against its logarithm's."""
    power = _exp(x)
    near = power.to("eq", 1).to("select", x, (power - 1) * (x / _log(power)))
    return (x.to("abs") < 1).to("select", near, power - 1)


def _tanh(x: Node) -> Node:
    gap = _expm1(x.to("abs") * -2)
    return (x < 0).to("select", gap, -gap) / (gap + 2)


def _is_negative(x: Node) -> Node:
    """−0 is."""
    return (x < 0).to("or", 1 / x < 0)


def _arctan2(y: Node, x: Node) -> Node:
    """The series within π/8 of an axis or a diagonal, mirrored into the right octant."""
    across, along = y.to("abs"), x.to("abs")
    is_steep = across > along
    ratio = is_steep.to("select", along, across) / is_steep.to("select", across, along)
    ratio = across.to("eq", along).to(
        "select", across.to("eq", 0).to("select", 0, 1), ratio
    )
    is_diagonal = ratio > math.tan(math.pi / 8)
    t = is_diagonal.to("select", (ratio - 1) / (ratio + 1), ratio)
    terms = [(-1) ** (n + 1) / (2 * n + 3) for n in range(_ARCTAN_TERMS[t.tape.itemsize])]
    angle = (
        t + t * (t * t * _series(t * t, terms)) + is_diagonal.to("select", math.pi / 4, 0)
    )
    angle = is_steep.to("select", math.pi / 2 - angle, angle)
    angle = _is_negative(x).to("select", math.pi - angle, angle)
    return _is_negative(y).to("select", -angle, angle)


ELEMENTARY: dict[str, Callable[..., Node]] = {
    "maximum": _maximum,
    "minimum": _minimum,
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "expm1": _expm1,
    "tanh": _tanh,
    "arctan2": _arctan2,
}
