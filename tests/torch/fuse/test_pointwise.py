"""Each elementwise operator against PyTorch's own, at kinks and infinities too."""

import math
from itertools import chain

from fused import qt, torch
from marks import sweep
from undecorated import derivatives

F = torch.nn.functional
SIZES = 0, 1e-3, 0.3, 0.5, 0.999, 1, 1.5, 2, 2.6, 3, 6, 11.7, 19, 25, 80, 1e4, math.inf
EXPONENTS = 0, 1, 3, 8, 11, -1, -2, 0.5, -0.5, 1.5, -0.3
HARD = [*SIZES, *(-x for x in SIZES), math.nan]


def named(module, names):
    return {name: getattr(module, name) for name in names.split()}


OF_ONE = {
    **named(
        torch,
        """abs sign sgn neg reciprocal square sqrt rsqrt exp exp2 expm1 log log2 log10 log1p
        logit sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc sinc
        floor ceil trunc round frac deg2rad rad2deg nan_to_num sigmoid isnan isinf isfinite
        isposinf isneginf signbit logical_not""",
    ),
    **named(
        F,
        """relu relu6 leaky_relu hardtanh hardsigmoid hardswish hardshrink softshrink
        softplus softsign logsigmoid silu mish elu selu celu gelu""",
    ),
    **{f"x ** {k}": lambda x, k=k: x**k for k in EXPONENTS},
    "2.5 ** x": lambda x: 2.5**x,
    "0 ** x": lambda x: 0**x,
    "1 - x": lambda x: 1 - x,
    "x % 1.5": lambda x: x % 1.5,
    "clamp": lambda x: x.clamp(-1, 0.5),
    "clamp(min)": lambda x: x.clamp(min=0),
    "clamp_min": lambda x: x.clamp_min(1),
    "clamp_max": lambda x: x.clamp_max(1),
    "threshold": lambda x: F.threshold(x, 0.5, 2.0),
    "softplus(beta)": lambda x: F.softplus(x, 4, 10),
    "gelu(tanh)": lambda x: F.gelu(x, approximate="tanh"),
    "logit(eps)": lambda x: x.logit(0.25),
    "round(1)": lambda x: x.round(decimals=1),
    "round(-1)": lambda x: x.round(decimals=-1),
    "nan_to_num(1, 2, 3)": lambda x: x.nan_to_num(1, 2, 3),
    "masked_fill": lambda x: x.masked_fill(x < 1, -math.inf),
    "where with NaN": lambda x: torch.where(x > 0, x, math.nan),
    "long": lambda x: x.clamp(-99, 99).nan_to_num().long(),
    "bool": lambda x: x.bool() + (x > 1),
}
OF_TWO = {
    **named(
        torch,
        """add sub mul div pow atan2 hypot maximum minimum fmax fmin fmod remainder copysign
        logaddexp xlogy lt le gt ge eq ne isclose logical_and logical_or logical_xor""",
    ),
    "xlog1py": torch.special.xlog1py,
    "floor_divide": lambda a, b: a.detach() // b.detach(),
    "heaviside": lambda a, b: a.detach().heaviside(b.detach()),
    "div(floor)": lambda a, b: a.div(b, rounding_mode="floor"),
    "div(trunc)": lambda a, b: a.div(b, rounding_mode="trunc"),
    "add(alpha)": lambda a, b: a.add(b, alpha=0.5),
    "addcmul": lambda a, b: a.addcmul(a, b, value=2),
    "addcdiv": lambda a, b: a.addcdiv(a, b, value=2),
    "lerp": lambda a, b: a.lerp(a * 3, b),
    "clamp(tensors)": lambda a, b: a.clamp(b, b + 1),
    "masks": lambda a, b: ((a > 0) & ~(b > 0)) | ((a > 1) ^ (b > 1)),
    "mse_loss": lambda a, b: F.mse_loss(a, b, reduction="none"),
    "l1_loss": lambda a, b: F.l1_loss(a, b, reduction="none"),
    "huber_loss": lambda a, b: F.huber_loss(a, b, reduction="none", delta=0.5),
    "smooth_l1_loss": lambda a, b: F.smooth_l1_loss(a, b, reduction="none", beta=2),
    "with_logits": lambda a, b: F.binary_cross_entropy_with_logits(a, b, reduction="none"),
    "binary_cross_entropy": lambda a, b: F.binary_cross_entropy(
        a.nan_to_num().clamp(0.01, 0.99), b.nan_to_num().clamp(0, 1), reduction="none"
    ),
}
OPERATORS = OF_ONE | OF_TWO


# PyTorch has no second derivative of the first, and wrong ones of the others at a zero.
ONE_ORDER = "hardsigmoid", "pow", "xlogy", "xlog1py"


@sweep(
    "name", OPERATORS, ["abs", "clamp", "relu", "acos", "pow", "softplus"], slow=["gelu"]
)
def test_values_and_two_derivatives_are_pytorchs(name):
    points, function = torch.tensor(HARD, dtype=torch.float64), OPERATORS[name]
    table = points[None] if name in OF_ONE else torch.cartesian_prod(points, points).T
    fused, order = qt.fuse(",".join(["()"] * len(table)))(function), 2 - (name in ONE_ORDER)
    (found,), *slopes = derivatives(fused, table, order=order)
    (wanted,), *true_slopes = derivatives(function, table, order=order)
    is_odd = table.isnan().any(0) & table.isinf().any(0)
    torch.testing.assert_close(
        found[~is_odd], wanted[~is_odd], rtol=1e-12, atol=1e-13, equal_nan=True
    )
    is_valid = table.isfinite().all(0) | (len(table) == 1)
    is_valid &= ~wanted.isnan() & ~table.isnan().any(0)
    for ours, theirs in zip(chain(*slopes), chain(*true_slopes), strict=True):
        kept = is_valid & theirs.isfinite() & ~(table[0].isinf() & name.endswith("0.5"))
        torch.testing.assert_close(ours[kept], theirs[kept], rtol=1e-7, atol=1e-9)


ELEMENTARY = """sin cos tan asin acos atan sinh cosh asinh acosh atanh erf erfc sigmoid exp2
log10 softplus logsigmoid silu mish pow hypot atan2 fmod remainder"""


@sweep(
    "name", [*ELEMENTARY.split(), "x ** 1.5", "x ** 11"], ["sin", "x ** 1.5"], slow=["erf"]
)
def test_float32_is_exact_to_a_few_epsilons(name):
    function, count = OPERATORS[name], 1 + (name in OF_TWO)
    sizes = 10 ** (torch.rand(count, 2000) * 6 - 4)
    sizes[1:] /= 10 if name == "pow" else 1
    arguments = sizes * torch.randn_like(sizes).sign()
    found = qt.fuse(",".join(["()"] * count))(function)(*arguments)
    wanted = function(*arguments.double())
    is_normal = (wanted.abs() > 1e-36) & (wanted.abs() < 1e36)
    assert ((found - wanted) / wanted)[is_normal].abs().max() < 6 * torch.finfo().eps
