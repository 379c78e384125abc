"""Samples of exp(−Σ dᵢ pᵢ²) on the sphere, by Kent, Ganeiber and Mardia's rejection."""

import functools
from collections.abc import Callable
from typing import Any

from quatjax._api.layout import join, split
from quatjax._backends import Array, active, xp
from quatjax._backends.vector import Vector, each
from quatjax._numerics.components import dot, quaternion, select
from quatjax._numerics.lengths import unit

_State = tuple[Vector, Array, Any]


def _best_envelope(gaps: Vector) -> Array:
    """The b with Σ 1 / (b + 2dᵢ) = 1, by Newton's method. Any b up to 4 would be exact."""
    b = xp.ones_like(gaps[0])
    for _ in range(5):
        terms = each(lambda d, b: 1 / (b + 2 * d), gaps, b).after(1 / b)
        b = b + (terms.sum() - 1) / dot(terms, terms)
    return b


def _sampled(key: Any, gaps: Array, shape: tuple[int, ...]) -> Array:
    d = split(xp.expand_dims(gaps, tuple(range(len(shape) + 1 - gaps.ndim))))
    b, draw = _best_envelope(d), xp.normal_rounds(key, (*shape, 6), gaps)
    widths = each(lambda d, b: xp.sqrt(b / (b + 2 * d)), d, b)

    def proposed(count: Any) -> tuple[Vector, Array]:
        """At least 44% are accepted. So is NaN, or the loop would never end."""
        y, pair = split(draw(count)).cut(4)
        p = unit(quaternion(y.w, each(lambda a, b: a * b, y.v, widths)))
        energy = dot(d, each(lambda a: a * a, p.v))
        log_chance = 2 - 0.5 * b - energy + 2 * xp.log(0.25 * b + 0.5 * energy)
        # Half the squared length of two normals is minus the logarithm of a uniform.
        return p, log_chance < -0.5 * dot(pair, pair)

    def retried(state: _State) -> _State:
        p, rejected, count = state
        new, rejected_again = proposed(count)
        return select(rejected, new, p), rejected & rejected_again, count + 1

    return join(xp.while_loop(lambda state: state[1].any(), retried, (*proposed(0), 1))[0])


@functools.cache
def _compiled(backend: Any) -> Callable[..., Array]:
    compiled: Callable[..., Array] = backend.jit(_sampled, static_argnums=2)
    return compiled


def sample_in_eigenframe(key: Any, gaps: Array, shape: tuple[int, ...]) -> Array:
    """`shape + (4,)`, for gaps `(..., 3)` that broadcast to `shape`."""
    return _compiled(active())(key, gaps, shape)
