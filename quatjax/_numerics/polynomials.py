"""Short polynomials from power series, fitted in exact arithmetic on first use.

There is no table of coefficients, so there is no highest order of derivative.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction

from quatjax._backends import Array, xp

_ONE = 1 << 160  # fixed point, far finer than float64


def _shifted_chebyshev(degree: int) -> list[int]:
    """The coefficients of T(2y − 1), which stays within ±1 on [0, 1]."""
    coefficients = [(-1) ** degree]
    for j in range(degree):
        step = -2 * (degree + j) * (degree - j)
        coefficients.append(coefficients[-1] * step // ((2 * j + 1) * (j + 1)))
    return coefficients


def economized(
    first: Fraction,
    ratio: Callable[[int], Fraction],
    width: float,
    tolerance: float,
    centre: float = 0.0,
) -> tuple[float, ...]:
    """Coefficients c with c₀ + x Σ cⱼ₊₁ (x − centre)ʲ close to a series on [0, width].

    The series starts with `first`, and its coefficient j + 1 is `ratio(j)` times
    coefficient j. Multiples of Chebyshev polynomials cancel the high terms until the
    error would pass `tolerance * |first|`. The value at 0 stays exact.
    """
    span = Fraction(width)
    terms: list[int] = []  # of (series / first − 1) / y, where y = x / width
    term = int(_ONE * ratio(0) * span)
    while abs(term) > _ONE >> 70:
        terms.append(term)
        term = int(term * ratio(len(terms)) * span)
    allowance = int(_ONE * Fraction(tolerance))
    while len(terms) > 1:
        chebyshev = _shifted_chebyshev(len(terms) - 1)
        top = terms[-1]
        allowance -= abs(top) // chebyshev[-1]
        if allowance < 0:
            break
        terms = [
            term - top * c // chebyshev[-1]
            for term, c in zip(terms[:-1], chebyshev, strict=False)
        ]
    rest = [first * Fraction(t, _ONE) / span**j for j, t in enumerate(terms, 1)]
    for low in range(len(rest)):  # Taylor shift
        for j in range(len(rest) - 2, low - 1, -1):
            rest[j] += rest[j + 1] * Fraction(centre)
    return (float(first), *map(float, rest))


def horner(coefficients: Sequence[float], x: Array) -> Array:
    result = xp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = xp.multiply_add(result, x, coefficient)
    return result
