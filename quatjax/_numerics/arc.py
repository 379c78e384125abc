"""The smooth scalar behind the logarithms: θ / sin θ as a function of w = cos θ.

It is the hypergeometric function ₂F₁(1, 1; 3/2; (1 − w) / 2), analytic on [0, 1], so
it and each of its derivatives is one polynomial with no branch.
"""

import functools
import math
from fractions import Fraction

from quatjax._backends import Array, Need
from quatjax._numerics.components import epsilon
from quatjax._numerics.polynomials import economized, horner


@functools.cache
def coefficients(order: int, eps: float) -> tuple[float, ...]:
    """Of the derivative of this order in w, from its series in 1 − w."""
    first = math.prod(Fraction(-k * k, 2 * k + 1) for k in range(1, order + 1))
    return economized(
        Fraction(first),
        lambda j: Fraction((order + j + 1) ** 2, (2 * order + 2 * j + 3) * (j + 1)),
        1.0,
        eps / 4,
        centre=0.5,  # about an end of the range, the terms would cancel at the other
    )


@Need.SCALAR.with_static_last
def arc_ratio(w: Array, order: int) -> Array:
    """The derivative of this order of θ / sin θ, at w = cos θ in [0, 1]."""
    at_one, *rest = coefficients(order, epsilon(w))
    return at_one + (1 - w) * horner(rest, 0.5 - w)


@arc_ratio.defjvp
def _arc_ratio_jvp(
    order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (w,), (dw,) = primals, tangents
    return arc_ratio(w, order), arc_ratio(w, order + 1) * dw
