"""The functions of one number that PyTorch has and the compiler lacks.

Each is exact to a few epsilons, and has PyTorch's formula for its derivative.
"""

import functools
import importlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from quatjax._backends import call_on
from quatjax._backends.recorder import backend as recorder
from quatjax._compiler.elementary import has_sign_bit, series
from quatjax._compiler.ir import Listing, Node, Operand, Rule, Tape
from quatjax._compiler.operations import Op
from quatjax._compiler.tracing import Symbolic
from quatjax._numerics.sinc import of_angle

Function = Callable[..., Node]
_ERF_TERMS, _ERFC_DEGREE = {4: 11, 8: 19}, {4: 10, 8: 24}  # by the bytes of a float


def with_tangent(tangent: Function) -> Callable[[Function], Function]:
    """Give a function a rule: from its arguments and their tangents to its own tangent."""

    def decorate(value: Function) -> Function:
        count = len(inspect.signature(value).parameters)

        @functools.cache
        def listing(itemsize: int) -> Listing:
            @functools.cache
            def record_rule() -> Listing:
                tape = Tape(itemsize)
                both = [tape.input(x) for x in [Op.INPUT] * count + [Op.TANGENT] * count]
                return Listing(tape, [tangent(*both)])

            tape = Tape(itemsize)
            result = value(*(tape.input() for _ in range(count)))
            return Listing(tape, [result], rule=Rule(record_rule, False))

        return lambda *xs: xs[0].tape.call(listing(xs[0].tape.itemsize), xs)[0]

    return decorate


def equal(a: Node, b: Operand) -> Node:
    return a.to(Op.EQ, b)


def at_most(a: Operand, b: Operand) -> Node:
    tape = next(x.tape for x in (a, b) if isinstance(x, Node))
    return tape.apply(Op.LE, a, b)


def is_nan(x: Node) -> Node:
    return x.to(Op.NE, x)


def with_sign_of(x: Node, size: Node) -> Node:
    return has_sign_bit(x).select(-size, size)


def known_value(x: Node) -> float | None:
    return float.fromhex(x.detail) if x.operation is Op.CONSTANT else None


def exp(x: Node) -> Node:
    return x.to(Op.EXP)


def log(x: Node) -> Node:
    return x.to(Op.LOG)


def log1p(x: Node) -> Node:
    return x.to(Op.LOG1P)


def sqrt(x: Node) -> Node:
    return x.to(Op.SQRT)


def floor(x: Node) -> Node:
    return x.to(Op.FLOOR)


def trunc(x: Node) -> Node:
    return (x < 0).select(-floor(-x), floor(x))


@with_tangent(lambda _value, _carrier, _change, change: change)
def carrying(value: Node, _carrier: Node) -> Node:
    """One number, with the derivative of another."""
    return value


def _of_angle(x: Node, place: int) -> Node:
    found: Any = call_on(recorder, of_angle, Symbolic(x.tape, x), 1)
    node: Node = found[place].cells[()]
    return node


@with_tangent(lambda x, dx: dx * -sin(x))
def cos(x: Node) -> Node:
    return _of_angle(x, 0)


@with_tangent(lambda x, dx: dx * cos(x))
def sin(x: Node) -> Node:
    return _of_angle(x, 1)


def sinc(x: Node) -> Node:
    """sin x / x."""
    return _of_angle(x, 2)


def _cosine_of(sine: Node) -> Node:
    return sqrt((1 - sine) * (sine + 1))


@with_tangent(lambda x, dx: dx / _cosine_of(x))
def asin(x: Node) -> Node:
    return x.to(Op.ARCTAN2, _cosine_of(x))


@with_tangent(lambda x, dx: dx / -_cosine_of(x))
def acos(x: Node) -> Node:
    return _cosine_of(x).to(Op.ARCTAN2, x)


@with_tangent(lambda x, dx: dx / (x * x + 1))
def atan(x: Node) -> Node:
    return x.to(Op.ARCTAN2, 1)


def _atan2_tangent(y: Node, x: Node, dy: Node, dx: Node) -> Node:
    square = x * x + y * y
    factor = equal(square, 0).select(0, 1) / equal(square, 0).select(1, square)
    return dy * (x * factor) - dx * (y * factor)


@with_tangent(_atan2_tangent)
def atan2(y: Node, x: Node) -> Node:
    return y.to(Op.ARCTAN2, x)


def _half_exp(size: Node) -> Node:
    """eˣ / 2, where eˣ itself might overflow."""
    root = exp(size * 0.5)
    return root * 0.5 * root


@with_tangent(lambda x, dx: dx * cosh(x))
def sinh(x: Node) -> Node:
    gap = abs(x).to(Op.EXPM1)
    near = (gap + gap / (gap + 1)) * 0.5
    return with_sign_of(x, (abs(x) < 40).select(near, _half_exp(abs(x))))


@with_tangent(lambda x, dx: dx * sinh(x))
def cosh(x: Node) -> Node:
    half = _half_exp(abs(x))
    return half + 0.25 / half


@with_tangent(lambda x, dx: dx / sqrt(x * x + 1))
def asinh(x: Node) -> Node:
    near = log1p(abs(x) + x * x / (sqrt(x * x + 1) + 1))
    return with_sign_of(x, (abs(x) < 1e9).select(near, log(abs(x)) + math.log(2)))


@with_tangent(lambda x, dx: dx / sqrt((x - 1) * (x + 1)))
def acosh(x: Node) -> Node:
    near = log1p(x - 1 + sqrt(x - 1) * sqrt(x + 1))
    return (x < 1e9).select(near, log(x) + math.log(2))


@with_tangent(lambda x, dx: dx / ((1 - x) * (x + 1)))
def atanh(x: Node) -> Node:
    return with_sign_of(x, log1p(abs(x) * 2 / (1 - abs(x))) * 0.5)


@with_tangent(lambda x, dx: dx * (sigmoid(x) * sigmoid(-x)))
def sigmoid(x: Node) -> Node:
    small = exp(-abs(x))
    return (x < 0).select(small, 1) / (small + 1)


@with_tangent(lambda x, dx: dx * sigmoid(x))
def softplus(x: Node) -> Node:
    return (x > 0).select(x, 0) + log1p(exp(-abs(x)))


@with_tangent(lambda a, b, da, db: da * (a / hypot(a, b)) + db * (b / hypot(a, b)))
def hypot(a: Node, b: Node) -> Node:
    large, small = abs(a).to(Op.MAXIMUM, abs(b)), abs(a).to(Op.MINIMUM, abs(b))
    ratio = equal(small, large).select(1, small / large)
    return large * sqrt(ratio * ratio + 1)


@with_tangent(lambda a, b, da, db: da * sigmoid(a - b) + db * sigmoid(b - a))
def logaddexp(a: Node, b: Node) -> Node:
    gap = equal(a, b).select(0, abs(a - b))
    return a.to(Op.MAXIMUM, b) + log1p(exp(-gap))


def _upper_half(x: Node) -> Node:
    """The leading half of its digits, so that the product of two such numbers is exact."""
    digits = np.finfo(f"f{x.tape.itemsize}").nmant // 2
    size = abs(x).to(Op.MAXIMUM, 2.0**-20).to(Op.MINIMUM, 2.0**60)
    shift = digits - size.to(Op.EXPONENT)
    return trunc(x * shift.to(Op.POWER_OF_TWO)) * (-shift).to(Op.POWER_OF_TWO)


def _positive_power(x: Node, y: Node) -> Node:
    """2ʸᵏ exp(y ln m) for x = 2ᵏ m. In exp(y ln x) a large logarithm would cost digits."""
    limit = np.finfo(f"f{x.tape.itemsize}").maxexp - 3
    size = (x * math.sqrt(2)).to(Op.MAXIMUM, 2.0**-limit).to(Op.MINIMUM, 2.0**limit)
    k, upper = size.to(Op.EXPONENT), _upper_half(y)
    whole = (upper * k).to(Op.RINT)
    fraction = (upper * k - whole) + (y - upper) * k
    rest = fraction * math.log(2) + y * log(x * (-k).to(Op.POWER_OF_TWO))
    is_moderate = (abs(whole) < limit) & (abs(rest) < 40)
    scale = is_moderate.select(whole, 0).to(Op.POWER_OF_TWO)
    return exp(is_moderate.select(rest, y * log(x))) * scale


def _power_tangent(x: Node, y: Node, dx: Node, dy: Node) -> Node:
    in_x = y * _any_power(x, (equal(x, 0) & equal(y, 0)).select(0, y - 1))
    is_flat = equal(x, 0) & at_most(0, y)
    return dx * in_x + dy * (_any_power(x, y) * log(is_flat.select(1, x)))


@with_tangent(_power_tangent)
def _any_power(x: Node, y: Node) -> Node:
    size, is_whole = _positive_power(abs(x), y), equal(floor(y), y)
    size = (equal(y, 0) | equal(abs(x), 1)).select(1, size)
    is_odd = is_whole & (floor(y * 0.5) < y * 0.5)
    is_complex = (x < 0) & (x > -math.inf) & is_whole.to(Op.NOT)
    return is_complex.select(math.nan, (is_odd & has_sign_bit(x)).select(-size, size))


def is_simple_power(exponent: float) -> bool:
    return abs(exponent) == 0.5 or (abs(exponent) <= 8 and exponent == int(exponent))


def power(x: Node, y: Node) -> Node:
    exponent = known_value(y)
    if exponent is None or not is_simple_power(exponent):
        return _any_power(x, y)
    if exponent < 0:
        return power(1 / x, x.tape.constant(-exponent)) if exponent < -0.5 else 1 / sqrt(x)
    if exponent <= 1:
        return x if exponent == 1 else sqrt(x) if exponent else x.tape.constant(1)
    half = power(x, x.tape.constant(exponent // 2))
    return half * half * x if exponent % 2 else half * half


@functools.cache
def _erfc_coefficients(itemsize: int) -> list[float]:
    """Of (1 + 2x) exp(x²) erfc(x), which varies slowly, in t = (x − 3) / (x + 3)."""
    erfcx = importlib.import_module("scipy.special").erfcx

    def scaled(t: Any) -> Any:
        x = 3 * (1 + t) / (1 - t)
        return (1 + 2 * x) * erfcx(x)

    fitted = np.polynomial.chebyshev.chebinterpolate(scaled, _ERFC_DEGREE[itemsize])
    return list(np.polynomial.chebyshev.cheb2poly(fitted))


def _bell(x: Node) -> Node:
    return exp(-x * x) * (2 / math.sqrt(math.pi))


@with_tangent(lambda x, dx: dx * -_bell(x))
def erfc(x: Node) -> Node:
    size = abs(x).to(Op.MINIMUM, 30)  # beyond which it is 0
    scaled = series((size - 3) / (size + 3), _erfc_coefficients(x.tape.itemsize))
    upper = _upper_half(size)
    bell = exp(-upper * upper) * exp((upper - size) * (upper + size))
    tail = scaled / (size * 2 + 1) * bell
    return (x < 0).select(2 - tail, tail)


@with_tangent(lambda x, dx: dx * _bell(x))
def erf(x: Node) -> Node:
    terms = [
        2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1))
        for n in range(_ERF_TERMS[x.tape.itemsize])
    ]
    far = with_sign_of(x, 1 - erfc(abs(x)))
    return (abs(x) < 1).select(x * series(x * x, terms), far)


@with_tangent(lambda a, b, da, db: da - db * trunc(a / b))
def fmod(a: Node, b: Node) -> Node:
    """Exact while floats can hold the quotient's whole part."""
    size, period = abs(a), abs(b)
    rest = (-floor(size / period)).to(Op.MULTIPLY_ADD, period, size)
    rest = (rest < 0).select(rest + period, rest)  # the quotient was rounded up
    return with_sign_of(a, (size < period).select(size, rest))


def _is_across_zero(rest: Node, b: Node) -> Node:
    return ((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0))


def floor_divide(a: Node, b: Node) -> Node:
    rest = fmod(a, b)
    whole = ((a - rest) / b).to(Op.RINT) - _is_across_zero(rest, b).select(1, 0)
    return equal(b, 0).select(floor(a / b), whole)


@with_tangent(lambda a, b, da, db: da - db * floor_divide(a, b))
def remainder(a: Node, b: Node) -> Node:
    rest = fmod(a, b)
    return _is_across_zero(rest, b).select(rest + b, rest)
