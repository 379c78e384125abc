"""A network's ten outputs as a matrix Fisher distribution, and its loss.

Nine are a matrix, and the tenth is the logarithm of a factor on it. Nine alone must grow
ten-thousandfold as the network learns, and they lag: the spread stays too wide.
"""

from typing import Any

from quatjax._api.arguments import QUATERNION, Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._geometry.so3.algebra import product
from quatjax._geometry.symmetry import GROUP, group_elements, with_identity
from quatjax._heads.representations import decode, initial_parameters
from quatjax.distributions import fisher

_RAW = Argument((10,))
_MOST_LOG_SCALE = 20.0  # approached smoothly, so that a wild output does not overflow


def initial_fisher_parameters(in_features: int) -> tuple[list[float], float]:
    """Those of the 9D head, whose small matrix is a nearly uniform distribution."""
    bias, spread = initial_parameters("nn.FisherHead", in_features, "9d", shifts=False)
    return [*bias, 0.0], spread


def head_mode(raw: Array) -> Array:
    return decode(raw[..., :9], "9d")


@array_function("nn.FisherHead", raw=_RAW)
def head_matrix(raw: ArrayLike) -> Array:
    shape, log_scale = xp.cut(xp.asarray(raw), 9)
    scale = xp.exp(_MOST_LOG_SCALE * xp.tanh(log_scale / _MOST_LOG_SCALE))
    return (shape * scale).reshape(*shape.shape[:-1], 3, 3)


@array_function("nn.FisherHead.loss", features=_RAW, target=QUATERNION, group=GROUP)
def _loss(features: ArrayLike, target: ArrayLike, group: ArrayLike | None = None) -> Array:
    """`features` is the raw output, under the name that errors should give it."""
    matrix = head_matrix(features)
    if group is None:
        return -fisher.log_prob(target, matrix)
    target = xp.asarray(target)
    table, counts = with_identity(group, target.ndim - 1)
    copies = join(product(split(target[..., None, :]), table))
    densities = fisher.log_prob(copies, matrix[..., None, :, :])
    top = xp.stop_gradient(xp.amax(densities, -1))
    weights = xp.where(counts, xp.ones_like(table.w), 0)
    mixture = (weights * xp.exp(densities - top[..., None])).sum(-1) / weights.sum(-1)
    return -top - xp.log(mixture)


def head_loss(raw: ArrayLike, target: ArrayLike, group: Any) -> Array:
    return _loss(raw, target, group_elements("nn.FisherHead.loss", group))
