"""Products with a factor that the batch shares, under the rule of `masking.py`.

An ordinary mask would spread that factor over the batch: a matrix for each element.
"""

import math
from collections.abc import Callable

from quatjax._api.arguments import SCALAR, Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._backends import Array, xp
from quatjax._numerics.components import total


@array_function("product", x=Argument(("F",)), gap=SCALAR)
def _nan_unless_finite(x: ArrayLike, gap: ArrayLike) -> Array:
    gap = xp.asarray(gap)[..., None]
    return xp.asarray(x) * (1 + 0 * gap * gap)  # squared, so that its gradient is NaN too


def masked_product(product: Callable[..., Array], *factors: Array) -> Array:
    """The product sees finite `(..., size)` factors, and a masked call puts NaN back."""
    finite = [xp.where(abs(x) < math.inf, x, 0) for x in factors]
    gap = total((x - y).sum(-1) for x, y in zip(factors, finite, strict=True))
    return _nan_unless_finite(product(*finite), gap)
