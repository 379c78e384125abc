"""The rates at the keys that make a cubic in the sphere step twice differentiable."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._ground.components import Vector, epsilon, nan_unless, select
from quatjax._ground.layout import join, join_matrix, split, split_matrix
from quatjax._ground.linear import inverted
from quatjax._maps.differentials import exp_step, exp_step_change, exp_step_inverse

_MOST_STEPS = 200
State = tuple[Array, Array, Array, int]  # rates, their error, damping, steps taken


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

    _, (pivots, uppers) = lax.scan(factor, jnp.zeros_like(blocks[1][0]), blocks)
    lowers = jax.vmap(multiply)(pivots, blocks[0])
    return sweep(uppers, sweep(lowers, jax.vmap(apply)(pivots, rhs), False), True)


def _newton(residual: Callable[[Array], Array], guess: Array) -> Array:
    """A root by Newton's method, its steps shortened while they do not help; else NaN."""
    eps, scale = epsilon(guess), abs(guess).max()

    def unsettled(state: State) -> Array:
        _, error, damping, count = state
        # Near the root, a full step that fails has met the rounding floor.
        at_floor = (damping < 1) & (error <= eps**0.75 * scale)
        return (error > 0) & ~at_floor & (count < _MOST_STEPS)

    def size(x: Array) -> Array:
        return jnp.sqrt(jnp.mean(residual(x) ** 2))

    def improve(state: State) -> State:
        x, error, damping, count = state
        value, linear = jax.linearize(residual, x)
        trial = x - damping * _solve_banded(linear, value)
        trial_error = size(trial)
        better = trial_error < (1 - damping / 4) * error
        accepted = trial, trial_error, jnp.minimum(2 * damping, 1)
        return (*select(better, accepted, (x, error, damping / 2)), count + 1)

    start = guess, size(guess), jnp.ones_like(scale), 0
    x, error, _, _ = lax.while_loop(unsettled, improve, start)
    return x * nan_unless(error <= eps**0.5 * scale, x)


def smooth_rates(guess: Vector, steps: Vector, spans: Array) -> Vector:
    """Body rates on S³ at the inner keys, for `(N − 1, ...)` steps and `(N − 1,)` spans."""
    unit_time = lax.stop_gradient(spans.mean())  # keeps the squares in range

    def for_one_curve(guess: Vector, steps: Vector) -> Vector:
        def residual(rates: Array) -> Array:
            return _acceleration_jumps(rates, steps, spans / unit_time)

        start = lax.stop_gradient(join(guess * unit_time))
        return split(lax.custom_root(residual, start, _newton, _solve_banded)) / unit_time

    solve: Callable[[Vector, Vector], Vector] = for_one_curve
    for _ in range(steps[0].ndim - 1):
        solve = jax.vmap(solve, 1, 1)
    return solve(guess, steps)
