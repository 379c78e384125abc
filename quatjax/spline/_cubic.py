"""The rates at the keys that make a cubic in the sphere step twice differentiable."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._ground.components import Vector, epsilon, nan_unless
from quatjax._ground.layout import join, join_matrix, split, split_matrix
from quatjax._ground.lengths import length
from quatjax._ground.linear import inverted
from quatjax._maps.differentials import exp_step, exp_step_change, exp_step_inverse

_MOST_STEPS = 200
State = tuple[Array, Array, int]  # the rates, their last change, the steps taken


def with_end_rates(inner: Vector, means: Vector) -> Vector:
    """The rates at all keys: at the ends, the end segments' mean rates."""
    return Vector(
        jnp.concatenate([mean[:1], rates, mean[-1:]])
        for mean, rates in zip(means, inner, strict=True)
    )


def _acceleration_jumps(rates: Array, steps: Vector, spans: Array) -> Array:
    """The jump in angular acceleration at each inner key, scaled to a rate."""
    means = steps / spans
    every = with_end_rates(split(rates), means)
    first, last = every.map(lambda x: x[:-1]), every.map(lambda x: x[1:])
    slope = exp_step_inverse(-steps, last)
    leaving = (means * 6 - first * 4 - slope * 2) / spans
    bending = (first * 2 + slope * 4 - means * 6) / spans
    arriving = exp_step(-steps, bending) - exp_step_change(-steps, slope, slope)
    jump = arriving.map(lambda x: x[:-1]) - leaving.map(lambda x: x[1:])
    return join(jump / (4 / spans[:-1] + 4 / spans[1:]))


def _solve_banded(linear: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve `linear(x) = rhs` for a map in which each key feels only its neighbours."""
    # Keys three apart do not interact, so nine probes show all the 3×3 blocks.
    count = rhs.shape[0]
    phase = jnp.arange(count) % 3
    on = (phase[None] == jnp.arange(3)[:, None]).astype(rhs.dtype)
    probes = on[:, None, :, None] * jnp.eye(3, dtype=rhs.dtype)[None, :, None, :]
    probes = probes + jnp.zeros_like(rhs)[None, None]  # takes on its sharding
    images = jax.vmap(jax.vmap(linear))(probes).transpose(2, 0, 3, 1)
    blocks = [images[jnp.arange(count), (phase + shift) % 3] for shift in (-1, 0, 1)]

    def apply(m: Array, x: Array) -> Array:
        return (m * x[None]).sum(-1)

    def multiply(a: Array, b: Array) -> Array:
        return jax.vmap(apply, (None, 1), 1)(a, b)

    def factor(upper: Array, row: list[Array]) -> tuple[Array, tuple[Array, Array]]:
        below, diagonal, above = row
        pivot = join_matrix(inverted(split_matrix(diagonal - multiply(below, upper))))
        upper = multiply(pivot, above)
        return upper, (pivot, upper)

    def sweep(couplings: Array, values: Array, reverse: bool) -> Array:
        def substitute(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[1] - apply(row[0], x)
            return x, x

        start = jnp.zeros_like(values[0])
        return lax.scan(substitute, start, (couplings, values), reverse=reverse)[1]

    factors: tuple[Array, Array]
    _, factors = lax.scan(factor, jnp.zeros_like(blocks[1][0]), blocks)
    pivots, uppers = factors
    lowers = jax.vmap(multiply)(pivots, blocks[0])
    return sweep(uppers, sweep(lowers, jax.vmap(apply)(pivots, rhs), False), True)


def _newton(residual: Callable[[Array], Array], guess: Array, reach: Array) -> Array:
    """A root by Newton's method, or NaN. A step moves no rate far past its `reach`.

    A line search would stall at minima of the residual that are not roots.
    """
    close_enough = epsilon(guess) ** 0.6  # the step that shows it then squares the error

    def unsettled(state: State) -> Array:
        _, change, count = state
        return jnp.logical_and(change > close_enough, count < _MOST_STEPS)

    def improve(state: State) -> State:
        x, _, count = state
        value, linear = jax.linearize(residual, x)
        step = _solve_banded(linear, value)
        change = length(split(step)) / (reach + length(split(x)) / 4)
        return x - step / jnp.maximum(change, 1)[:, None], change.max(), count + 1

    x, change, _ = lax.while_loop(unsettled, improve, (guess, jnp.ones_like(reach[0]), 0))
    root: Array = x * nan_unless(change <= close_enough, x)
    return root


def smooth_rates(guess: Vector, steps: Vector, spans: Array) -> Vector:
    """Body rates on S³ at the inner keys, for `(N − 1, ...)` steps and `(N − 1,)` spans."""
    unit_time = lax.stop_gradient(spans.mean())  # keeps the squares in range

    def for_one_curve(guess: Vector, steps: Vector) -> Vector:
        def residual(rates: Array) -> Array:
            return _acceleration_jumps(rates, steps, spans / unit_time)

        start = lax.stop_gradient(join(guess * unit_time))
        # Half a radian on the sphere, over the shorter of a key's two spans.
        reach = lax.stop_gradient(0.5 * unit_time / jnp.minimum(spans[:-1], spans[1:]))
        newton = functools.partial(_newton, reach=reach + 0 * start[:, 0])
        return split(lax.custom_root(residual, start, newton, _solve_banded)) / unit_time

    solve: Callable[[Vector, Vector], Vector] = for_one_curve
    for _ in range(steps[0].ndim - 1):
        solve = jax.vmap(solve, 1, 1)
    return solve(guess, steps)
