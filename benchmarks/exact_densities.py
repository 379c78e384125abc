"""The distributions in 150-digit arithmetic, and errors against them in machine epsilons.

An error is relative to what the problem's own conditioning allows, as each function says.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import quatjax as qj

import exact
from exact import mp
from timing import print_table

SIGMAS = (1e-3, 1e-2, 0.1, 0.3, 0.5, 0.8, 1.19, 1.21, 2, 4, 10)
ANGLES = (0, 1e-20, 1e-8, 1e-5, 1e-3, 0.03, 0.2, 0.7, 1.5, 2.5, 2.99, 3.01, 3.14, np.pi)
SIZES = (1e-3, 1, 8, 60, 1e3, 1e6)
SHAPES = (
    (1, 0.6, 0.2),
    (1, 1, 1),
    (1, 1, 0.1),
    (1, 0.3, 0.3),
    (1, 0.5, 0),
    (1, 0, 0),
    (1, 1e-3, 1e-5),
    (1, 0.6, -0.4),
    (1, 0.5, -0.5),
    (1, 1, -1),
)


def heat_by_series(angle, sigma):
    return mp.fsum(
        (2 * n + 1) ** 2
        * mp.exp(-n * (n + 1) * sigma**2 / 2)
        * (mp.sinc((n + 0.5) * angle) / mp.sinc(angle / 2))
        for n in range(int(28 / sigma) + 2)
    )


def heat_by_images(angle, sigma):
    """The same by Poisson's summation, for σ up to about 0.5."""
    with mp.extradps(80):
        angle = max(angle, mp.mpf(10) ** -80)
        turns = [angle - 2 * k * mp.pi for k in range(-3, 4)]
        images = (
            (-1) ** k * x * mp.exp(-((x / sigma) ** 2) / 2) for k, x in enumerate(turns)
        )
        peak = mp.sqrt(2 * mp.pi) * mp.exp(sigma**2 / 8) / sigma**3
        return -peak * mp.fsum(images) / mp.sin(angle / 2)


def _log_heat(angle, sigma):
    return mp.log((heat_by_images if sigma < 0.45 else heat_by_series)(angle, sigma))


def _igso3(x, stretch):
    step = exact.log(exact.relative(x[4:8], x[:4]))
    return [_log_heat(2 * mp.norm(step) * stretch, x[8])]


def _score(x, stretch):
    step = mp.matrix(exact.log(exact.relative(x[4:8], x[:4])))
    angle, h = 2 * mp.norm(step) * stretch, mp.mpf(10) ** -50
    slope = (_log_heat(angle + h, x[8]) - _log_heat(abs(angle - h), x[8])) / (2 * h)
    return step * (slope / (mp.norm(step) or 1))


@functools.cache
def _igso3_samples(dtype, sigmas):
    """Rows of `q`, `mean` and σ; directions; exact results; and the errors' scales."""
    rng, rows = np.random.default_rng(0), []
    eps = float(np.finfo(dtype).eps)
    for sigma in sigmas:
        # The score turns within σ² / π of a half turn, and the code switches at σ² / 2π.
        near = [k * sigma**2 / np.pi for k in (0.49, 0.51, 3) if sigma < 1]
        for angle in (*ANGLES, sigma % np.pi, *near, *(np.pi - x for x in near)):
            mean = Rotation.from_rotvec(rng.normal(size=3) * rng.integers(2))
            q = mean * Rotation.from_rotvec(angle * exact.random_unit(rng, 3))
            pair = (r.as_quat(scalar_first=True) for r in (q, mean))
            x = np.array([*next(pair), *next(pair), sigma], dtype)
            direction = (exact.random_unit(rng, 9) * [*[1] * 8, sigma]).astype(dtype)
            at = [mp.mpf(float(a)) for a in x]
            wanted, rounded = (
                (
                    *exact.taylor(functools.partial(_igso3, stretch=s), x, direction)[:3],
                    _score(at, s),
                )
                for s in (1, 1 - mp.mpf(eps))
            )
            angle = float(2 * mp.norm(exact.log(exact.relative(at[4:8], at[:4]))))
            terms = [0.5 * angle**2, angle * (2 + angle), 4, angle]
            terms = np.array(terms) / sigma**2 + [1 + 3 * max(-np.log(sigma), 0), 1, 1, 0]
            scales = [
                float(mp.norm(a) + mp.norm(a - b) / eps) + size
                for a, b, size in zip(wanted, rounded, terms, strict=True)
            ]
            rows.append((x, direction, wanted, scales))
    return list(zip(*rows, strict=True))


def _worst(results, wanted, scales):
    """For each kind of result, over the rows."""
    return [
        np.max(
            [
                float(mp.norm(mp.matrix(np.ravel(x).tolist()) - row[k], mp.inf))
                / (float(np.finfo(x.dtype).eps) * scale[k] or 1e-300)
                for x, row, scale in zip(np.asarray(got), wanted, scales, strict=True)
            ]
        )
        for k, got in enumerate(results)
    ]


def jax_derivatives(function, inputs, directions):
    """The value and two derivatives along each direction. The first is in reverse mode."""

    def at(x, direction):
        def both(x):
            value, gradient = jax.value_and_grad(function)(x)
            return value, (gradient * direction).sum()

        firsts, seconds = jax.jvp(both, (x,), (direction,))
        return *firsts, seconds[1]

    return jax.jit(jax.vmap(at))(jnp.asarray(inputs), jnp.asarray(directions))


def igso3_errors(dtype, library=qj, derivatives=jax_derivatives, sigmas=SIGMAS):
    """Of `log_prob`, its two derivatives, and `score`.

    The scale is the size of the normal density's terms, plus the effect of rounding θ.
    """
    inputs, directions, wanted, scales = _igso3_samples(dtype, sigmas)
    x, igso3 = np.array(inputs), library.distributions.igso3
    found = derivatives(
        lambda x: igso3.log_prob(x[:4], x[4:8], x[8]), x, np.array(directions)
    )
    score = igso3.score(x[:, :4], x[:, 4:8], x[:, 8])
    return _worst([*found, score], wanted, scales)


def _trace(f, q):
    """tr(Fᵀ R) |q|², from the rotation's action on the axes."""
    columns = (
        exact.multiply(exact.multiply(q, [0, *axis]), [q[0], *exact.scaled(q[1:], -1)])[1:]
        for axis in np.eye(3).tolist()
    )
    return mp.fsum(mp.fdot(f[k::3], column) for k, column in enumerate(columns))


@functools.cache
def log_normalizer(f):
    """ln c for nine entries, by Talbot's inversion of its Laplace transform."""
    axes = np.eye(4)
    form = mp.matrix(
        [
            [_trace(f, (a + b).tolist()) - _trace(f, (a - b).tolist()) for b in axes]
            for a in axes
        ]
    )
    values = mp.eigsy(form / 4, eigvals_only=True)
    gaps = [max(values) - x for x in values]

    def transform(z):
        return 1 / mp.fprod(mp.sqrt(z + d) for d in gaps)

    return max(values) + mp.log(mp.invertlaplace(transform, 1, degree=220))


def _fisher_row(values, dtype, rng):
    left, right = (Rotation.random(rng=rng) for _ in range(2))
    f = ((left.as_matrix() * values) @ right.as_matrix().T).astype(dtype).ravel()
    step = rng.normal(size=3) / np.sqrt(1 + sum(values) - values)
    q = (left * Rotation.from_rotvec(step) * right.inv()).as_quat(scalar_first=True)
    q, direction = q.astype(dtype), exact.random_unit(rng, 9).astype(dtype)
    orders = exact.taylor(lambda f: [log_normalizer(tuple(f))], f, direction)[:3]
    at, turn, h = [mp.mpf(float(x)) for x in f], q.tolist(), mp.mpf(10) ** -50
    grown = log_normalizer(tuple(exact.scaled(at, 1 + h)))
    entropy = orders[0] - (grown - orders[0][0]) / h
    density = _trace(at, [mp.mpf(x) for x in turn]) / mp.fdot(turn, turn) - orders[0]
    kappa = 1 + values[0] / (1 + values[1] + values[2])
    scales = [
        max(1, abs(orders[0][0])),
        kappa,
        kappa,
        kappa,
        kappa + abs(entropy[0]),
        kappa + abs(density[0]) + np.sqrt(values[0]),
    ]
    return f, direction, q, (*orders, orders[1], entropy, density), list(map(float, scales))


@functools.cache
def _fisher_samples(dtype, sizes):
    rng = np.random.default_rng(0)
    values = [np.multiply(*pair) for pair in itertools.product(sizes, SHAPES)]
    rows = [_fisher_row(x, dtype, rng) for x in (np.zeros(3), *values)]
    return list(zip(*rows, strict=True))


def fisher_errors(dtype, library=qj, derivatives=jax_derivatives, sizes=SIZES):
    """Of `log_normalizer`, its two derivatives, `mean_matrix`, `entropy` and `log_prob`.

    With proper singular values s, the scale beyond the first is κ = 1 + s₁ / (1 + s₂ + s₃).
    `log_prob` is at a typical sample, and rounding that moves it by √s₁.
    """
    *inputs, wanted, scales = _fisher_samples(dtype, sizes)
    (f, directions, q), fisher = map(np.array, inputs), library.distributions.fisher
    found = derivatives(lambda f: fisher.log_normalizer(f.reshape(3, 3)), f, directions)
    f = f.reshape(-1, 3, 3)
    means = np.asarray(fisher.mean_matrix(f), np.longdouble).reshape(-1, 9)
    along = (means * directions).sum(1).astype(dtype)
    return _worst([*found, along, fisher.entropy(f), fisher.log_prob(q, f)], wanted, scales)


def main():
    tables = {
        igso3_errors: ["igso3.log_prob", "1st", "2nd", "score"],
        fisher_errors: [
            *("fisher.log_normalizer", "1st", "2nd"),
            *("mean_matrix", "entropy", "log_prob"),
        ],
    }
    jax.config.update("jax_enable_x64", True)
    for errors, header in tables.items():
        rows = [[dtype, *errors(dtype)] for dtype in ("float32", "float64")]
        print_table(["type", *header], rows)


if __name__ == "__main__":
    main()
