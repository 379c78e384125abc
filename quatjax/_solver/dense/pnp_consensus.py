"""Which points of `pnp` agree, by poses from a few of them at a time, as in RANSAC.

The draws are fixed, so a call repeats, and their cost does not grow with the points.
"""

import math

import numpy as np

from quatjax._backends import Array, xp
from quatjax._geometry.so3.action import rotate
from quatjax._geometry.so3.algebra import conjugate
from quatjax._solver.dense.pnp_starts import pose_of_each

_DRAWN = 64  # points, in proportion to their weights
# With a fifth of outliers, about one set in eight is clean and starts near its own pose.
_SETS, _SIZE = 96, 4


def _scattered(count: int, prime: int) -> np.ndarray:
    """Numbers that fill the range from 0 to 1, in no step with those of another prime."""
    return np.arange(1, count + 1) * math.sqrt(prime) % 1


_PLACES = tuple(((np.arange(_DRAWN) + _scattered(_DRAWN, 11)) / _DRAWN).tolist())
_MEMBERS = np.stack([_scattered(_SETS, prime) for prime in (2, 3, 5, 7)], 1)


def _drawn(rows: Array, shares: Array) -> Array:
    ends = xp.cumsum(shares, 1)
    places = xp.constant(_PLACES, shares)[None] * ends[:, -1:]
    return xp.take_in_sets(rows, (ends[:, None, :-1] <= places[..., None]).sum(-1))


def _squares(poses: Array, rows: Array) -> Array:
    """`(B, S, N)` weighted errors. A point behind the camera is at least a radian off."""
    points, pixels, weights = (rows[:, None, :, x] for x in (slice(3), slice(3, 5), 5))
    seen = rotate(conjugate(poses[:, :, None, 3:]), points) + poses[:, :, None, :3]
    squares = ((seen[..., :2] / seen[..., 2:] - pixels) ** 2).sum(-1)
    return weights * xp.where((seen[..., 2] > 0) & (squares < 1), squares, 1)


def consensus(
    points: Array, pixels: Array, weights: Array, shares: Array, scale: Array
) -> tuple[Array, Array]:
    """The pose that most points agree with, and for each point a trust from 0 to 1.

    The `shares` sum to 1, and say how often to draw each point. `scale` is the loss's.
    """
    rows = xp.concatenate([points, pixels, weights[..., None]], -1)
    drawn = _drawn(rows, shares)
    members = tuple((_DRAWN * _MEMBERS).astype(int).ravel().tolist())
    sets = xp.rows_at(drawn, members, 1).reshape(len(rows), _SETS, _SIZE, 6)
    poses = pose_of_each(sets[..., :3], sets[..., 3:5])
    # Cauchy's loss, which is also the logarithm of a typical squared error.
    costs = xp.log((scale * scale)[..., None] + _squares(poses, drawn)).sum(-1) / _DRAWN
    best = xp.where(xp.is_first_largest(-costs)[..., None], poses, 0).sum(1, keepdims=True)
    typical = 10 * xp.exp(-xp.amax(-costs, -1, keepdims=True))
    return best, (typical / (typical + _squares(best, rows)[:, 0])) ** 2
