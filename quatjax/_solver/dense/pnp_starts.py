"""Poses from which to start `pnp`, by the error before the division by the depth.

That error is linear in the translation and in the rotation's nine entries r. With the best
translation for each rotation it is `rᵀ Ω r`, for one 9×9 matrix Ω, as in SQPnP (Terzakis
and Lourakis 2020). So many rotations can be tried and improved, however many the points.
"""

import math

from quatjax._api.arguments import QUATERNION, Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split, split_matrix
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.action import sandwich, to_matrix
from quatjax._geometry.so3.algebra import conjugate, conjugated, nudged
from quatjax._geometry.so3.creation import spiral_grid
from quatjax._geometry.so3.matrices import flattened
from quatjax._numerics.components import basis, dot, epsilon, times, total
from quatjax._numerics.linalg import inverted
from quatjax._solver.dense.batch_flow import chosen_by_problem

_TRIED, _ROUNDS = 32, 6  # rotations, and the steps that improve each
_ROUNDS_ALONE = 8  # for a rotation that has no rival
_APART = math.cos(math.radians(10) / 2)  # nearer rotations lead to one minimum
_HOPELESS = 30  # times the least error


def _thirds(x: Vector) -> tuple[Vector, ...]:
    first, rest = x.cut(3)
    return first, *rest.cut(3)


@array_function("pnp", form=Argument((9, 9)), q=QUATERNION)
def _improved(form: ArrayLike, q: ArrayLike) -> Array:
    """After a Gauss-Newton step on `rᵀ Ω r`."""
    omega, turn = split_matrix(form), split(q)
    rows, blocks = sandwich(turn), tuple(zip(*map(_thirds, omega), strict=True))
    # A turn about one axis changes the other two rows, each by the other.
    images = [
        times(blocks[k - 1], rows[k - 2]) - times(blocks[k - 2], rows[k - 1])
        for k in range(3)
    ]
    upper = {
        (i, k): dot(rows[i - 2], image[i - 1]) - dot(rows[i - 1], image[i - 2])
        for k, image in enumerate(map(_thirds, images))
        for i in range(k + 1)
    }
    gram = [Vector(upper[min(i, k), max(i, k)] for i in range(3)) for k in range(3)]
    size = total(row[k] for k, row in enumerate(gram))
    gain, floor = 1 / xp.where(size > 0, size, 1), epsilon(size) ** 0.5 / 10
    damped = [row * gain + e * floor for row, e in zip(gram, basis(rows[0]), strict=True)]
    slope = Vector(dot(flattened(rows), image) for image in images)
    step = times(inverted(tuple(damped)), slope * gain)
    return join(conjugated(nudged(conjugated(turn), step * 0.5)))


def _mean(x: Array, weights: Array) -> Array:
    """Along the last axis, for weights that sum to 1."""
    return (x * weights[:, None]).sum(-1, keepdims=True)


def _of_each_axis(parts: list[Array]) -> list[Array]:
    p, up, u, vp, v = parts
    zero = xp.zeros_like(p)
    return [xp.concatenate([p, zero, up, u], 1), xp.concatenate([zero, p, vp, v], 1)]


def _linear_forms(points: Array, pixels: Array, weights: Array) -> tuple[Array, Array]:
    """Ω, and the `(B, 3, 9)` matrix that takes r to its best translation."""
    p, (u, v) = points.mT, (x[:, None] for x in xp.split(pixels))
    roots = xp.sqrt(weights)[:, None]
    # The errors in x and y, but for the translation's x and y. The last row is its z's.
    parts = p, -u * p, -u, -v * p, -v
    means = [_mean(x, weights) for x in parts]
    centred = xp.concatenate(
        _of_each_axis([(x - mean) * roots for x, mean in zip(parts, means, strict=True)]),
        -1,
    )
    own, depth = centred[:, :9], centred[:, 9:]
    z = -(own * depth).sum(-1, keepdims=True) / (depth * depth).sum(-1, keepdims=True)
    own, across = (
        own + z * depth,
        [-mean[:, :9] - z * mean[:, 9:] for mean in _of_each_axis(means)],
    )
    return xp.solving().products(own, own), xp.concatenate([*across, z], -1).mT


def _distinct(turns: Array, errors: Array, count: int) -> Array:
    """The best of `(B, S, 4)` turns, then the best that are apart; else the first again."""
    found: list[Array] = []
    most = -_HOPELESS * xp.amax(-errors, -1)
    for _ in range(count):
        is_best = xp.is_first_largest(-errors)
        best = xp.where(is_best[..., None], turns, 0).sum(1)
        if found:
            best = chosen_by_problem((errors < most[:, None]).any(-1), best, found[0])
        errors = xp.where(abs((turns * best[:, None]).sum(-1)) > _APART, math.inf, errors)
        found.append(best)
    return xp.stack(found, 1)


def _entries(q: Array) -> Array:
    return to_matrix(q).reshape(*q.shape[:-1], 9)


def _descended(forms: Array, count: int, rounds: int) -> Array:
    """`(B, count, 4)` turns, from all over, each improved on its own form or on the one."""
    tried = xp.constant(tuple(map(tuple, spiral_grid(count).tolist())), forms)
    turns, _ = xp.scan(
        lambda q, _: (_improved(forms, q), None),
        xp.broadcast_to(tried[None], (len(forms), count, 4)),
        length=rounds,
    )
    return turns


def candidates(points: Array, pixels: Array, weights: Array, count: int) -> Array:
    """`(B, count, 7)` in the form of `Reprojection`, the most promising first.

    The points lie about the origin at a distance of about 1, and the weights sum to 1.
    """
    form, placing = _linear_forms(points, pixels, weights)
    products, turns = xp.solving().products, _descended(form[:, None], _TRIED, _ROUNDS)
    r = _entries(turns)
    depths = products(placing[:, 2:], r)[:, 0]
    errors = abs((products(form, r) * r.mT).sum(1)) + epsilon(form)
    turns = _distinct(turns, xp.where(depths > 0, errors / depths**2, math.inf), count)
    return xp.concatenate([products(placing, _entries(turns)).mT, conjugate(turns)], -1)


def pose_of_each(points: Array, pixels: Array) -> Array:
    """`(B, S, 7)` for `(B, S, N, 3)` sets of points, each from one starting rotation."""
    batch, size = points.shape[:2], points.shape[2]
    points, pixels = (x.reshape(-1, size, x.shape[-1]) for x in (points, pixels))
    forms, placing = _linear_forms(points, pixels, xp.full_like(points[..., 0], 1 / size))
    turns = _descended(forms.reshape(*batch, 9, 9), batch[1], _ROUNDS_ALONE)
    places = (placing.reshape(*batch, 3, 9) * _entries(turns)[:, :, None]).sum(-1)
    return xp.concatenate([places, conjugate(turns)], -1)
