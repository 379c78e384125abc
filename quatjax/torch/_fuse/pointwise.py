"""PyTorch's elementwise operators on the compiler's nodes, with the same kinks."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from quatjax._compiler.booleans import as_number, truth
from quatjax._compiler.elementary import has_sign_bit
from quatjax._compiler.ir import Node, Operand, Tape
from quatjax._compiler.operations import Op
from quatjax.torch._fuse import elementary as el
from quatjax.torch._fuse.elementary import at_most, equal, exp, is_nan, log, sigmoid
from quatjax.torch._fuse.graph import Nodes

OPERAND = ...
"""Among an operator's arguments, the place of its next operand."""


def absolute(x: Node) -> Node:
    return (abs(x) > 0).select(abs(x), abs(x).to(Op.STOP_GRADIENT))


def _sign(x: Node) -> Node:
    return (x > 0).select(1, (x < 0).select(-1, 0))


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode is None:
        return a / b
    return el.floor_divide(a, b) if rounding_mode == "floor" else el.trunc(a / b)


def _round(x: Node, decimals: Node | None = None) -> Node:
    if decimals is None:
        return x.to(Op.RINT)
    scale = el.power(x.tape.constant(10), abs(decimals)).to(Op.RINT)
    finer, coarser = (x * scale).to(Op.RINT) / scale, (x / scale).to(Op.RINT) * scale
    return (decimals < 0).select(coarser, finer)


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    """At a bound, the derivative is that of `x`."""
    if min is not None:
        x = at_most(min, x).select(x, is_nan(x).select(math.nan, min))
    return x if max is None else at_most(x, max).select(x, is_nan(x).select(math.nan, max))


def _hardtanh(x: Node, min_val: Operand = -1, max_val: Operand = 1) -> Node:
    return at_most(x, min_val).select(min_val, at_most(max_val, x).select(max_val, x))


def _lerp(a: Node, b: Node, weight: Node) -> Node:
    return (abs(weight) < 0.5).select(a + weight * (b - a), b - (b - a) * (1 - weight))


def _nan_to_num(x: Node, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Node:
    largest = float(np.finfo(f"f{x.tape.itemsize}").max)
    x = is_nan(x).select(0 if nan is None else nan, x)
    x = equal(x, math.inf).select(largest if posinf is None else posinf, x)
    return equal(x, -math.inf).select(-largest if neginf is None else neginf, x)


def _softplus(x: Node, beta: Operand = 1, threshold: Operand = 20) -> Node:
    return (x * beta > threshold).select(x, el.softplus(x * beta) / beta)


def _elu(x: Node, alpha: Operand = 1, scale: Operand = 1, input_scale: Operand = 1) -> Node:
    scaled = (x > 0).select(0, x) * input_scale
    return (x > 0).select(x, (x < 0).select(scaled.to(Op.EXPM1), scaled) * alpha) * scale


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return x * sigmoid((x + x * x * x * 0.044715) * math.sqrt(8 / math.pi))
    return x * 0.5 * el.erfc(x * -math.sqrt(0.5))


def _logit(x: Node, eps: Node | None = None) -> Node:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return log(x / (1 - x))


def _times_log(logarithm: Callable[[Node], Node], pole: float) -> Callable[..., Node]:
    """x log y, which is 0 wherever x is."""

    def formula(x: Node, y: Node) -> Node:
        is_outside = at_most(y, pole) | equal(y, math.inf)
        return x * logarithm((equal(x, 0) & is_outside).select(pole + 1, y))

    return formula


def _logical(operation: Op) -> Callable[..., Node]:
    return lambda *xs: xs[0].tape.apply(operation, *map(truth, xs))


def _plain(operation: Op) -> Callable[..., Node]:
    return lambda x, *others: x.to(operation, *others)


# By the names of PyTorch's operators, and with those of their arguments.
FORMULAS: dict[str, Callable[..., Node]] = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": _plain(Op.MUL),
    "div": _divide,
    "neg": _plain(Op.NEG),
    "reciprocal": lambda x: 1 / x,
    "addcmul": lambda x, a, b, value=1: x + a * value * b,
    "addcdiv": lambda x, a, b, value=1: x + a * value / b,
    "lerp": _lerp,
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    # Powers and logarithms.
    "pow": el.power,
    "sqrt": el.sqrt,
    "rsqrt": lambda x: 1 / el.sqrt(x),
    "hypot": el.hypot,
    "exp": exp,
    "exp2": lambda x: el.power(x.tape.constant(2), x),
    "expm1": _plain(Op.EXPM1),
    "log": log,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "log1p": el.log1p,
    "logaddexp": el.logaddexp,
    "logaddexp2": lambda a, b: el.logaddexp(a * math.log(2), b * math.log(2)) / math.log(2),
    "ldexp": lambda x, k: x * el.power(x.tape.constant(2), k),
    "special_entr": lambda x: (x < 0).select(-math.inf, -_times_log(log, 0)(x, x)),
    "logit": _logit,
    "xlogy": _times_log(log, 0),
    "special_xlog1py": _times_log(el.log1p, -1),
    # Angles, and their hyperbolic kin.
    **{
        name: getattr(el, name)
        for name in ("sin", "cos", "asin", "acos", "atan", "atan2", "erf", "erfc")
    },
    **{name: getattr(el, name) for name in ("sinh", "cosh", "asinh", "acosh", "atanh")},
    "tan": lambda x: el.sin(x) / el.cos(x),
    "tanh": _plain(Op.TANH),
    "sinc": lambda x: el.sinc(x * math.pi),
    # Rounding.
    "floor": el.floor,
    "ceil": lambda x: -el.floor(-x),
    "trunc": el.trunc,
    "round": _round,
    "frac": lambda x: x - el.trunc(x),
    "fmod": el.fmod,
    "remainder": el.remainder,
    "floor_divide": el.floor_divide,
    # Kinks and choices.
    "abs": absolute,
    "sign": _sign,
    "sgn": _sign,
    "copysign": lambda x, sign: el.with_sign_of(sign, absolute(x)),
    "heaviside": lambda x, at_zero: equal(x, 0).select(at_zero, (x > 0).select(1, 0)),
    "maximum": _plain(Op.MAXIMUM),
    "minimum": _plain(Op.MINIMUM),
    "fmax": lambda a, b: (at_most(b, a) | is_nan(b)).select(a, b),
    "fmin": lambda a, b: (at_most(a, b) | is_nan(b)).select(a, b),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "where": lambda chosen, a, b: truth(chosen).select(a, b),
    "masked_fill": lambda x, chosen, value: truth(chosen).select(value, x),
    "nan_to_num": _nan_to_num,
    # Activations.
    "relu": lambda x: at_most(x, 0).select(0, x),
    "threshold": lambda x, threshold, value: at_most(x, threshold).select(value, x),
    "leaky_relu": lambda x, negative_slope=0.01: (x > 0).select(x, x * negative_slope),
    "_prelu_kernel": lambda x, slope: (x > 0).select(x, x * slope),
    "hardtanh": _hardtanh,
    "hardsigmoid": lambda x: _hardtanh(x + 3, 0, 6) / 6,
    "hardswish": lambda x: x * _hardtanh(x + 3, 0, 6) / 6,
    "hardshrink": lambda x, lambd=0.5: at_most(abs(x), lambd).select(0, x),
    "softshrink": lambda x, lambd=0.5: at_most(abs(x), lambd).select(
        0, x - _sign(x) * lambd
    ),
    "sigmoid": sigmoid,
    "softplus": _softplus,
    "silu": lambda x: x * sigmoid(x),
    "mish": lambda x: x * el.softplus(x).to(Op.TANH),
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "gelu": _gelu,
    # Booleans.
    **{x.value: _plain(x) for x in (Op.LT, Op.LE, Op.EQ, Op.NE)},
    "gt": lambda a, b: b < a,
    "ge": lambda a, b: at_most(b, a),
    "isnan": is_nan,
    "isinf": lambda x: equal(abs(x), math.inf),
    "isposinf": lambda x: equal(x, math.inf),
    "isneginf": lambda x: equal(x, -math.inf),
    "signbit": has_sign_bit,
    **{
        f"{family}_{name}": formula
        for family in ("logical", "bitwise")
        for name, formula in {
            "and": _logical(Op.AND),
            "or": _logical(Op.OR),
            "not": _logical(Op.NOT),
            "xor": lambda a, b: as_number(truth(a)).to(Op.NE, as_number(truth(b))),
        }.items()
    },
    # The tracer's own uses.
    "alias": lambda x: x,
    "detach": _plain(Op.STOP_GRADIENT),
}


class Pointwise(NamedTuple):
    """An elementwise operator on operands that broadcast."""

    operator: Any
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]
    kind: str
    """Of its result."""

    def _applied(self, function: Callable[..., Any], operands: Iterable[Any]) -> Any:
        rest = iter(operands)
        arguments = [next(rest) if x is OPERAND else x for x in self.arguments]
        keywords = {k: next(rest) if x is OPERAND else x for k, x in self.keywords}
        return function(*arguments, **keywords)

    def ranks(self, count: int) -> Sequence[int]:
        return [0] * count

    def on_nodes(self, tape: Tape, operands: Sequence[Nodes]) -> Iterable[Node]:
        formula = FORMULAS[self.operator.overloadpacket.__name__]
        exponent = self.arguments[-1]
        if isinstance(exponent, int | float):  # see `operators.power`
            constant = tape.constant(exponent)
            return [formula(x, constant) for x in operands[0].flat]
        together = zip(*(x.flat for x in np.broadcast_arrays(*operands)), strict=True)
        found = [as_number(self._applied(formula, x)) for x in together]
        return [as_number(truth(x)) for x in found] if self.kind == "b" else found

    def on_tensors(self, rank: int, operands: Sequence[Any]) -> Sequence[Tensor]:
        return [self._applied(self.operator, aligned(rank, operands))]


def aligned(rank: int, operands: Sequence[Any]) -> list[Any]:
    """With new axes behind the batch, so that the elements broadcast too."""
    ndim, batch = max(getattr(x, "ndim", 0) for x in operands), (slice(None),) * rank
    return [
        x[(*batch, *[None] * (ndim - x.ndim))] if 0 < getattr(x, "ndim", 0) < ndim else x
        for x in operands
    ]
