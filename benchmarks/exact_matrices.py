"""The errors of `quatjax.matrices` against 150 digits, each map on one flat array."""

import functools
import itertools

import jax
import numpy as np

import quatjax

import exact
from exact import cross, exp, log, mp, multiply, random_unit, scaled
from timing import print_table


def matrix_of(q):
    """Its nine entries, row by row."""
    skew = exact.hat(q[1:])
    m = mp.eye(3) + (skew * q[0] + skew * skew) * 2 / mp.fdot(q, q)
    return [m[i, j] for i in range(3) for j in range(3)]


def trace_form(m, shift):
    a, b, c, d, e, f, g, h, i = m
    return [
        [shift + a + e + i, h - f, c - g, d - b],
        [h - f, shift + a - e - i, b + d, c + g],
        [c - g, b + d, shift - a + e - i, f + h],
        [d - b, c + g, f + h, shift - a - e + i],
    ]


def quaternion_of(m):
    """Shepperd's choice, which also defines the maps a little off the rotations."""
    rows = trace_form(m, mp.norm(m) / mp.sqrt(3))
    return rows[max(range(4), key=lambda k: rows[k][k])]


def gram_schmidt(x):
    first, third = (scaled(v, 1 / mp.norm(v)) for v in (x[:3], cross(x[:3], x[3:])))
    return [*first, *cross(third, first), *third]


def polar_factor(entries):
    """By Newton's iteration, which from near a rotation doubles the digits each time."""
    m = mp.matrix([entries[:3], entries[3:6], entries[6:]])
    for _ in range(7):
        m = (m + (m**-1).T) / 2
    return [m[i, j] for i in range(3) for j in range(3)]


def turn_about(axis, angle):
    return exp([angle / 2 * (k == axis) for k in range(3)])


def to_euler(m):
    a, _, _, d, _, _, g, h, i = matrix_of(quaternion_of(m))
    return [mp.atan2(d, a), -mp.asin(g), mp.atan2(h, i)]


def angle_of(q):
    return [2 * mp.norm(log(q))]


def pair(x):
    return quaternion_of(x[:9]), quaternion_of(x[9:18])


EXACT = {
    "from_rotvec": lambda v: matrix_of(exp(scaled(v, 0.5))),
    "to_rotvec": lambda m: scaled(log(quaternion_of(m)), 2),
    "from_euler": lambda x: matrix_of(
        functools.reduce(multiply, map(turn_about, (2, 1, 0), x))
    ),
    "to_euler": to_euler,
    "from_6d": gram_schmidt,
    "nearest_rotation": polar_factor,
    "angle": lambda m: angle_of(quaternion_of(m)),
    "angle_between": lambda x: angle_of(exact.relative(*pair(x))),
    "slerp": lambda x: matrix_of(exact.slerp([*pair(x)[0], *pair(x)[1], x[18]])),
}


def quatjax_map(name, qj=quatjax):
    options = {"seq": "ZYX"} if "euler" in name else {}
    function = functools.partial(getattr(qj.matrices, name), **options)

    def flat(x):
        if name.startswith("from"):
            return function(x, **({"layout": "rows"} if "6d" in name else {})).reshape(-1)
        matrices = [x[k : k + 9].reshape(3, 3) for k in range(0, len(x) - 8, 9)]
        return function(*matrices, *([x[18]] if name == "slerp" else [])).reshape(-1)

    return flat


def _is_near_a_seam(q):
    """Where two rows are about as good, a direction off the rotations has two answers."""
    second, first = np.sort(np.square(np.array(q, float)))[-2:]
    return first - second < 0.1


def _input_at(name, angle, rng):
    v = angle * random_unit(rng, 3)
    q = exp(scaled(map(mp.mpf, v), 0.5))
    # From another start, the angle of two rounded matrices is known to ε, not to ε θ.
    a = random_unit(rng, 4) if name == "slerp" or angle > 1 else np.eye(4)[0]
    if any(map(_is_near_a_seam, (q, a, multiply(a, q)))):
        return _input_at(name, angle, rng)
    if name in ("from_rotvec", "from_euler"):
        return v
    if name in ("slerp", "angle_between"):
        both = [*matrix_of(list(a)), *matrix_of(multiply(a, q))]
        return [*both, rng.random()] if name == "slerp" else both
    return matrix_of(q)[: 6 if name == "from_6d" else 9]


@functools.cache
def samples(name, dtype):
    """Inputs, unit directions, and the exact derivatives at each."""
    angles = exact.SMALL_ANGLES + exact.TO_HALF_TURN
    if name.startswith("angle"):  # at 0 it has a kink, and its derivatives grow as 1 / θ
        angles = [x for x in angles if x >= 1e-12]
    if name == "to_euler":  # away from gimbal lock
        angles = [x for x in angles if x <= 1.1]
    rng = np.random.default_rng(0)
    inputs = np.array([list(map(float, _input_at(name, x, rng))) for x in angles], dtype)
    directions = np.array([random_unit(rng, len(x)) for x in inputs], dtype)
    pairs = zip(inputs, directions, strict=True)
    return inputs, directions, [exact.taylor(EXACT[name], x, d) for x, d in pairs]


def worst_errors(name, derivatives, wanted):
    """By order, as in `exact.errors`.

    An angle θ has one component, and along the axis no curvature. So its second derivative
    is measured against the Hessian's largest eigenvalue, which is about 1 / 2θ.
    """
    found = exact.errors(derivatives, wanted)
    if name.startswith("angle"):
        angle, along = (np.array([abs(float(x[k][0])) for x in wanted]) for k in (0, 2))
        found[2] *= np.maximum(1, along) / np.maximum(np.maximum(1, along), 0.5 / angle)
    return found.max(1)[:3]


def main():
    jax.config.update("jax_enable_x64", True)
    table = [[name] for name in EXACT]
    for row, dtype in itertools.product(table, ("float32", "float64")):
        inputs, directions, wanted = samples(row[0], dtype)
        found = exact.forward_derivatives(quatjax_map(row[0]), inputs, directions)
        row.append(" / ".join(f"{x:.2g}" for x in worst_errors(row[0], found, wanted)))
    print_table(["map", "float32", "float64"], table)


if __name__ == "__main__":
    main()
