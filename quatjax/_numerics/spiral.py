"""The smooth scalars behind Sim(3), as functions of the log scale σ and of u = θ².

They are divided differences of the exponential, at m zeros and k pairs of complex nodes:

    E(m, k) = exp[0, …, 0, σ, σ ± iθ, …, σ ± iθ]

The family is closed under differentiation, so no derivative divides by a small number:

    ∂E(m, k)/∂σ = E(m, k) − m E(m + 1, k)        ∂E(m, k)/∂u = −k E(m, k + 1)
"""

import math
from typing import Any, TypeAlias

from quatjax._backends import Array, Need, xp
from quatjax._numerics.components import total
from quatjax._numerics.sinc import sinc_family

Family: TypeAlias = dict[tuple[int, int], Array]

_NEAR = 4.0  # of σ² + u: within it the series is short, and beyond it nothing cancels
_DEGREE = {4: 16, 8: 25}  # by the bytes of a float; it covers three more derivatives


def _divided(polynomial: list[Any], factor: Array, stride: int) -> list[Any]:
    """Synthetic division by yˢᵗʳⁱᵈᵉ − factor: the quotient, then the remainder."""
    result = polynomial[:stride]
    for coefficient in polynomial[stride:]:
        result.append(factor * result[-stride] + coefficient)
    return result


def _by_series(sigma: Array, u: Array, members: list[tuple[int, int]]) -> Family:
    """E / exp σ, whose nodes are at y = −σ, 0 and ±iθ. Each is divided out in turn."""
    degree = _DEGREE[u.dtype.itemsize] + max(m for m, _ in members)
    start: list[Any] = [1 / math.factorial(n) for n in range(degree, 0, -1)]
    back, square, found = -sigma, -u, {}
    for m, k in members:
        if m == 1:
            rest = start = _divided(start, square, 2)[:-2] if k else start
        *rest, found[m, k] = _divided(rest, back, 1)
    return found


def _without_zeros(u: Array, last: int) -> tuple[list[Array], list[Array]]:
    """exp[0, ±iθ, …] and exp[±iθ, …], for 1 to `last` pairs of nodes.

    For one pair they are (1 − cos θ) / θ² = s₁² / 2 and sin θ / θ = s₀ s₁, at half the
    angle. Further pairs are derivatives in u, by Leibniz's rule.
    """
    s = sinc_family(0.25 * u, last)

    def derivative(first: int, n: int) -> Array:
        terms = (math.comb(n, i) * s[first + i] * s[1 + n - i] for i in range(n + 1))
        return total(terms) * (0.125**n / math.factorial(n))

    orders = range(last)
    return [0.5 * derivative(1, n) for n in orders], [derivative(0, n) for n in orders]


@Need.SPEED.with_static_last
def spiral_family(sigma: Array, u: Array, order: int) -> Family:
    """E(0, 1), E(1, 0) and E(1, 1), and all that their derivatives to `order` need."""
    last, square = order + 1, sigma * sigma
    members = [
        (m, k) for k in range(last + 1) for m in range(1, last + 1) if m + k <= last + 1
    ]
    is_flat, is_near = square < _NEAR, square + u < _NEAR
    series = _by_series(xp.where(is_flat, sigma, 0), xp.where(is_near, u, 0), members)
    scale, (coscs, sincs) = xp.exp(sigma), _without_zeros(u, last)
    family = {(0, k): scale * cosc for k, cosc in enumerate(coscs, 1)}
    for m, k in members:
        if k == 0:
            near, divisor = is_flat, sigma
            far = family.get((m - 1, 0), scale) - 1 / math.factorial(m - 1)
        else:
            near, divisor = is_near, square + u
            unpaired = (
                scale * sincs[k - 1] if m == 1 else without_sigma(family, sigma, m - 1, k)
            )
            far = family[m, k - 1] - unpaired + sigma * family[m - 1, k]
        family[m, k] = xp.where(near, scale * series[m, k], far) / xp.where(
            near, 1, divisor
        )
    return family


@spiral_family.defjvp
def _spiral_family_jvp(
    order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Family, Family]:
    family = spiral_family(*primals, order + 1)
    changes = family_changes(family, *tangents)
    return {place: family[place] for place in changes}, changes


def without_sigma(family: Family, sigma: Array, m: int, k: int) -> Array:
    """E(m, k) with its node at σ left out."""
    return family[m - 1, k] - sigma * family[m, k]


def family_changes(family: Family, dsigma: Array, du: Array) -> Family:
    """The changes of the members of one order less."""
    changes = {}
    for (m, k), value in family.items():
        if (m + 1, k) in family and (m, k + 1) in family:
            change = (value - m * family[m + 1, k] if m else value) * dsigma
            changes[m, k] = change - (k * family[m, k + 1]) * du if k else change
    return changes
