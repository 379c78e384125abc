"""The maps from their definitions in 150-digit arithmetic, and errors against them."""

import functools
import operator

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

import quatjax

mp = mpmath.mp.clone()
mp.dps = 150

SMALL_ANGLES = [0, 1e-30, 1e-20, 1e-12, *np.logspace(-8, 0, 41)]
TO_HALF_TURN = [*np.linspace(1.1, 3.1, 21), *(np.pi - 10.0 ** -np.arange(2, 6))]
TO_FULL_TURN = [*TO_HALF_TURN, *np.linspace(np.pi, 2 * np.pi, 17)]
LIMITS = (8, 16, 32, 128)
"""The most error allowed in the value and the first three derivatives, in epsilons."""


def scaled(x, factor):
    return [a * factor for a in x]


def cross(a, b):
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


def multiply(a, b):
    parts = zip(a[1:], b[1:], cross(a[1:], b[1:]), strict=True)
    real = a[0] * b[0] - mp.fdot(a[1:], b[1:])
    return [real, *(a[0] * y + b[0] * x + z for x, y, z in parts)]


def relative(a, b):
    return multiply([a[0], *scaled(a[1:], -1)], b)


def exp(x):
    angle = mp.norm(x)
    return [mp.cos(angle), *scaled(x, mp.sinc(angle))]


def log(q):
    w, *v = scaled(q, -1 if q[0] < 0 else 1)
    return scaled(v, mp.atan2(mp.norm(v), w) / mp.norm(v)) if any(v) else v


def slerp(x):
    a, b, t = x[:4], x[4:8], x[8]
    return multiply(scaled(a, 1 / mp.norm(a)), exp(scaled(log(relative(a, b)), t)))


def sqrt(q):
    halfway = [q[0] + mp.norm(q), *q[1:]]
    return scaled(halfway, mp.sqrt(mp.norm(q)) / mp.norm(halfway))


def hat(v):
    return mp.matrix([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def left_jacobian(v):
    u, skew = mp.fdot(v, v), hat(v)
    first, second = (mp.hyper([1], [k / 2, k / 2 + 0.5], -u / 4) for k in (3, 4))
    return mp.eye(3) + skew * first / 2 + skew * skew * second / 6


def se3_exp(x):
    return [*exp(scaled(x[3:], 0.5)), *(left_jacobian(x[3:]) * mp.matrix(x[:3]))]


def se3_log(x):
    v = scaled(log(x[:4]), 2)
    return [*mp.lu_solve(left_jacobian(v), mp.matrix(x[4:])), *v]


def se2_exp(x):
    q_and_t = se3_exp([x[0], x[1], 0, 0, 0, x[2]])
    return [mp.cos(x[2]), mp.sin(x[2]), *q_and_t[4:6]]


def se2_log(x):
    angle = mp.atan2(x[1], x[0])
    return [*mp.lu_solve(left_jacobian([0, 0, angle]), mp.matrix([*x[2:], 0]))[:2], angle]


def spiral_integral(v, sigma):
    """∫₀¹ exp(τ (σ + v̂)) dτ, from its eigenvalues: one along `v`, and a pair across it."""
    angle = mp.norm(v)
    along, across = (mp.expm1(z) / z if z else 1 for z in (sigma, mp.mpc(sigma, angle)))
    n = hat(scaled(v, 1 / angle) if angle else v)
    return mp.eye(3) * along + n * mp.im(across) + n * n * (along - mp.re(across))


def sim3_exp(x):
    t = spiral_integral(x[3:6], x[6]) * mp.matrix(x[:3])
    return [*exp(scaled(x[3:6], 0.5)), *t, mp.exp(x[6])]


def sim3_log(x):
    v, sigma = scaled(log(x[:4]), 2), mp.log(x[7])
    return [*mp.lu_solve(spiral_integral(v, sigma), mp.matrix(x[4:7])), *v, sigma]


EXACT = {
    "from_rotvec": lambda v: exp(scaled(v, 0.5)),
    "to_rotvec": lambda q: scaled(log(q), 2),
    "exp": exp,
    "log": log,
    "slerp": slerp,
    "sqrt": sqrt,
    "gnomonic": lambda q: scaled(q[1:], 1 / q[0]),
    "squared_geodesic": lambda x: [4 * mp.norm(log(relative(x[:4], x[4:]))) ** 2],
    "se3.exp": se3_exp,
    "se3.log": se3_log,
    "se2.exp": se2_exp,
    "se2.log": se2_log,
    "sim3.exp": sim3_exp,
    "sim3.log": sim3_log,
}


def quatjax_maps(qj=quatjax):
    """The same maps, each as a function of one flat array."""
    return {
        name: operator.attrgetter(name)(qj) for name in EXACT if name != "squared_geodesic"
    } | {
        "slerp": lambda x: qj.slerp(x[..., :4], x[..., 4:8], x[..., 8]),
        "squared_geodesic": lambda x: qj.losses.squared_geodesic(x[..., :4], x[..., 4:])[
            ..., None
        ],
    }


def random_unit(rng, size):
    x = rng.normal(size=size)
    return x / np.linalg.norm(x)


def _log_scale_beside(angle, rng):
    """Zero, tiny, about the angle, up to 5, or such that σ² + θ² is about 4."""
    seam = np.sqrt(abs(4 - angle**2)) * rng.uniform(0.98, 1.02)
    sizes = 0, 10 ** rng.uniform(-12, 0), angle * 10 ** rng.uniform(-2, 2), seam
    return min(rng.choice([*sizes, rng.uniform(0, 1), rng.uniform(1, 6)]), 5) * rng.choice(
        [-1, 1]
    )


def _input_at(name, angle, rng):
    v = angle * random_unit(rng, 3)
    q = [float(x) for x in exp(scaled(map(mp.mpf, v), 0.5))]
    if name in ("slerp", "squared_geodesic"):
        a = random_unit(rng, 4) if rng.random() < 0.7 else np.eye(4)[0]
        pair = [*a, *map(float, multiply(a, q))]
        return [*pair, rng.random()] if name == "slerp" else pair
    shift = rng.normal(size=3)
    if name.startswith("se2"):
        turn = angle * rng.choice([-1, 1])
        planar = [np.cos(turn), np.sin(turn), *shift[:2]]
        return [*shift[:2], turn] if name == "se2.exp" else planar
    if name.startswith("sim3"):
        sigma = _log_scale_beside(angle, rng)
        return [*shift, *v, sigma] if name == "sim3.exp" else [*q, *shift, np.exp(sigma)]
    inputs = {"from_rotvec": v, "exp": v, "se3.exp": [*shift, *v], "se3.log": [*q, *shift]}
    return inputs.get(name, q)


def taylor(function, x, direction):
    """The value and three derivatives along `direction`, by central differences."""
    h = mp.mpf(10) ** -32
    along = list(zip(map(float, x), map(float, direction), strict=True))
    a, b, c, d, e = (
        mp.matrix(function([p + k * h * v for p, v in along])) for k in range(-2, 3)
    )
    third = (e - 2 * d + 2 * b - a) / (2 * h**3)
    return c, (d - b) / (2 * h), (d - 2 * c + b) / h**2, third


@functools.cache
def samples(name, dtype, repeats=2, seed=0):
    """Angles, inputs, unit directions, and the exact derivatives at each."""
    angles = SMALL_ANGLES + (
        TO_FULL_TURN if "exp" in name or "from" in name else TO_HALF_TURN
    )
    repeats *= 3 if name.startswith("sim3") else 1  # for the many log scales
    angles = np.repeat([a for a in angles if name != "gnomonic" or a <= 2.5], repeats)
    rng = np.random.default_rng(seed)
    inputs = np.array([_input_at(name, angle, rng) for angle in angles], dtype)
    directions = np.array([random_unit(rng, len(x)) for x in inputs], dtype)
    exact = [taylor(EXACT[name], x, d) for x, d in zip(inputs, directions, strict=True)]
    return angles, inputs, directions, exact


def forward_derivatives(function, inputs, directions):
    def at(x, direction):
        def extended(f):
            def both(x):
                values, changes = jax.jvp(f, (x,), (direction,))
                return [*values, changes[-1]]

            return both

        return extended(extended(extended(lambda x: [function(x)])))(x)

    return jax.jit(jax.vmap(at))(jnp.asarray(inputs), jnp.asarray(directions))


def errors(derivatives, exact):
    """`(order, sample)` errors in epsilons of max(1, the largest exact component)."""

    def error(got, wanted):
        if not np.isfinite(got).all():
            return np.nan
        gap = mp.norm(mp.matrix(got.tolist()) - wanted, mp.inf)
        return float(gap / max(1, mp.norm(wanted, mp.inf))) / float(np.finfo(got.dtype).eps)

    return np.array(
        [
            [error(row, e[order]) for row, e in zip(np.asarray(got), exact, strict=True)]
            for order, got in enumerate(derivatives)
        ]
    )
