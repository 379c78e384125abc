"""The rates at the keys that make a cubic in the sphere step twice differentiable."""

from quatjax._api.layout import join, join_matrix, split, split_matrix
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.differentials import exp_step, exp_step_change, exp_step_inverse
from quatjax._numerics.components import basis, epsilon, stop_gradient, transposed
from quatjax._numerics.lengths import length
from quatjax._numerics.linalg import inverted

_MOST_STEPS = 200  # a bound on the time; what has not settled by then is NaN
State = tuple[Array, Array, int]  # the rates, their last change, the steps taken


def _earlier(x: Vector) -> Vector:
    return x.map(lambda part: part[:-1])


def _later(x: Vector) -> Vector:
    return x.map(lambda part: part[1:])


def with_end_rates(inner: Vector, means: Vector) -> Vector:
    """The rates at all keys: at the ends, the end segments' mean rates."""
    return Vector(
        xp.concatenate([mean[:1], rates, mean[-1:]])
        for mean, rates in zip(means, inner, strict=True)
    )


def _segments(rates: Array, steps: Vector, spans: Array) -> tuple[Vector, Vector, Vector]:
    """Each segment's mean rate, and the slope of its step at its start and at its end."""
    means = steps / spans
    every = with_end_rates(split(rates), means)
    return means, _earlier(every), exp_step_inverse(-steps, _later(every))


def _per_key(change: Vector, spans: Array) -> Vector:
    """An acceleration at each inner key, scaled to a rate."""
    return change / (4 / spans[:-1] + 4 / spans[1:])


def _acceleration_jumps(rates: Array, steps: Vector, spans: Array) -> Array:
    means, first, slope = _segments(rates, steps, spans)
    leaving = (means * 6 - first * 4 - slope * 2) / spans
    bending = (first * 2 + slope * 4 - means * 6) / spans
    arriving = exp_step(-steps, bending) - exp_step_change(-steps, slope, slope)
    return join(_per_key(_earlier(arriving) - _later(leaving), spans))


def _jump_slopes(rates: Array, steps: Vector, spans: Array) -> list[Array]:
    """The 3×3 derivatives of a key's jump in the rates before it, at it and after it."""
    slope, back = _segments(rates, steps, spans)[2], -steps

    def columns(axis: Vector) -> tuple[Vector, ...]:
        turned = exp_step_inverse(back, axis)
        bent = exp_step_change(back, turned, slope) + exp_step_change(back, slope, turned)
        own = axis * (4 / spans)
        changes = (
            _earlier(exp_step(back, axis) * (2 / spans)),
            _earlier(own - bent) + _later(own),
            _later(turned * (2 / spans)),
        )
        return tuple(_per_key(change, spans) for change in changes)

    blocks = zip(*map(columns, basis(steps)), strict=True)
    return [join_matrix(transposed(block)) for block in blocks]


def _apply(m: Array, x: Array) -> Array:
    return (m * x[..., None, :]).sum(-1)


def _multiply(a: Array, b: Array) -> Array:
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def _solve_banded(blocks: list[Array], rhs: Array) -> Array:
    """Solve a system in which each key, along axis 0, feels only its neighbours."""

    def factor(upper: Array, row: list[Array]) -> tuple[Array, tuple[Array, Array]]:
        below, diagonal, above = row
        pivot = join_matrix(inverted(split_matrix(diagonal - _multiply(below, upper))))
        upper = _multiply(pivot, above)
        return upper, (pivot, upper)

    def sweep(couplings: Array, values: Array, reverse: bool) -> Array:
        def substitute(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[1] - _apply(row[0], x)
            return x, x

        start = xp.zeros_like(values[0])
        solved: Array = xp.scan(substitute, start, (couplings, values), reverse=reverse)[1]
        return solved

    factors: tuple[Array, Array]
    _, factors = xp.scan(factor, xp.zeros_like(blocks[1][0]), blocks)
    pivots, uppers = factors
    lowers = _multiply(pivots, blocks[0])
    return sweep(uppers, sweep(lowers, _apply(pivots, rhs), False), True)


@Need.ACCURACY
def _rates_without_jumps(guess: Array, steps: Vector, spans: Array) -> Array:
    """A root by Newton's method, or NaN. A step moves no rate far past its reach.

    A line search would stall at minima of the residual that are not roots.
    """
    close_enough = epsilon(guess) ** 0.6  # the step that shows it then squares the error
    # Half a radian on the sphere, over the shorter of a key's two spans.
    reach = 0.5 / xp.minimum(spans[:-1], spans[1:])

    def unsettled(state: State) -> Array:
        _, change, count = state
        more: Array = (change > close_enough).any() & (count < _MOST_STEPS)
        return more

    def improve(state: State) -> State:
        x, _, count = state
        step = _solve_banded(
            _jump_slopes(x, steps, spans), _acceleration_jumps(x, steps, spans)
        )
        change = length(split(step)) / (reach + length(split(x)) / 4)
        return x - step / xp.maximum(change, 1)[..., None], xp.amax(change, 0), count + 1

    x, change, _ = xp.while_loop(
        unsettled, improve, (guess, xp.ones_like(guess[0, ..., 0]), 0)
    )
    root: Array = x * xp.nan_unless(change <= close_enough, x)[None, ..., None]
    return root


@_rates_without_jumps.defjvp
def _rates_without_jumps_jvp(
    primals: tuple[Array, Vector, Array], tangents: tuple[Array, Vector, Array]
) -> tuple[Array, Array]:
    # The jumps stay zero.
    rates = _rates_without_jumps(*primals)
    slopes = _jump_slopes(rates, *primals[1:])

    # The solve is inside the `jvp`, for JAX 0.8 cannot transpose a scan of bare tangents.
    def newton_step(steps: Vector, spans: Array) -> Array:
        return -_solve_banded(slopes, _acceleration_jumps(rates, steps, spans))

    return rates, xp.inner_jvp(newton_step, primals[1:], tangents[1:])[1]


def smooth_rates(guess: Vector, steps: Vector, spans: Array) -> Vector:
    """Body rates on S³ at the inner keys, for `(N − 1, ...)` steps and spans."""
    unit_time = stop_gradient(spans.mean())  # keeps the squares in range
    start = stop_gradient(join(guess * unit_time))
    return split(_rates_without_jumps(start, steps, spans / unit_time)) / unit_time
