"""Residuals from Moré, Garbow and Hillstrom (1981), each with its standard start.

These are the ones that are given by a formula, and need no table of data.
"""

import jax.numpy as jnp
import numpy as np

CLASSICS = {}


def starting_at(*start):
    def register(residual):
        CLASSICS[residual] = start
        return residual

    return register


def counting(count):
    return np.arange(1.0, count + 1)


@starting_at(-1.2, 1)
def rosenbrock(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@starting_at(0.5, -2)
def freudenstein_roth(x):
    a, b = x
    return a + jnp.stack([((5 - b) * b - 2) * b - 13, ((b + 1) * b - 14) * b - 29])


@starting_at(0, 1)
def powell_badly_scaled(x):
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


@starting_at(1, 1)
def brown_badly_scaled(x):
    return jnp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


@starting_at(1, 1)
def beale(x):
    return np.array([1.5, 2.25, 2.625]) - x[0] * (
        1 - jnp.stack([x[1] ** k for k in (1, 2, 3)])
    )


@starting_at(0.3, 0.4)
def jennrich_sampson(x):
    i = counting(10)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


@starting_at(-1, 0, 0)
def helical_valley(x):
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


@starting_at(5, 2.5, 0.15)
def gulf(x):
    t = counting(99) / 100
    return jnp.exp(-(abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


@starting_at(0, 10, 20)
def box(x):
    t = counting(10) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


@starting_at(3, -1, 0, 1)
def powell_singular(x):
    a, b, c, d = x
    return jnp.stack(
        [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]
    )


@starting_at(-3, -1, -3, -1)
def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return jnp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


@starting_at(25, 5, -5, -1)
def brown_dennis(x):
    t = counting(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@starting_at(1, 2, 1, 1, 1, 1)
def biggs(x):
    def curve(x):
        t = counting(13) / 10
        return (
            x[2] * jnp.exp(-t * x[0])
            - x[3] * jnp.exp(-t * x[1])
            + x[5] * jnp.exp(-t * x[4])
        )

    return curve(x) - curve([1, 10, 1, 5, 4, 3])


@starting_at(*[0] * 9)
def watson(x):
    t = counting(29) / 29
    values, slopes = jnp.polyval(x[::-1], t), jnp.polyval(jnp.polyder(x[::-1]), t)
    return jnp.r_[slopes - values**2 - 1, x[0], x[1] - x[0] ** 2 - 1]


@starting_at(*counting(10))
def penalty(x):
    return jnp.r_[1e-5**0.5 * (x - 1), x @ x - 0.25]


@starting_at(*(1 - counting(10) / 10))
def variably_dimensioned(x):
    total = counting(10) @ (x - 1)
    return jnp.r_[x - 1, total, total**2]


@starting_at(*[0.1] * 10)
def trigonometric(x):
    return 10 - jnp.cos(x).sum() + counting(10) * (1 - jnp.cos(x)) - jnp.sin(x)


@starting_at(*[0.5] * 10)
def brown_almost_linear(x):
    return jnp.r_[x[:-1] + x.sum() - 11, x.prod() - 1]


@starting_at(*[-1] * 10)
def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@starting_at(*[1] * 5)
def linear_rank_one(x):
    return counting(10) * (counting(5) @ x) - 1


@starting_at(*(counting(8) / 9))
def chebyquad(x):
    rows = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(7):
        rows.append(2 * rows[1] * rows[-1] - rows[-2])
    integrals = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(1, 9)])
    return jnp.stack(rows[1:]).mean(1) - integrals
