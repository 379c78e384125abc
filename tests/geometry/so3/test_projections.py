import numpy as np

import quatjax as qj

from assertions import close, units
from definitions import product, unit
from samples import X, Y


def test_projection_onto_a_geodesic_is_the_nearest_point(rng):
    q, base = units(rng, 2, 20, 4)
    nearest, alpha = qj.project_to_geodesic(q, 3 * X, base)
    close(nearest, qj.retract(base, 2 * alpha[:, None] * unit(X)[None]))
    assert (np.abs(alpha) <= np.pi / 2).all()
    others = qj.retract(
        base, np.linspace(0, 2 * np.pi, 500)[:, None, None] * unit(X)[None, None]
    )
    assert (
        qj.angle_between(q, nearest) <= qj.angle_between(q, others).min(0) + 1e-12
    ).all()
    close(qj.project_to_geodesic([0, -1, 0, 0], [1, 0, 0])[1], np.pi / 2)


def test_swing_and_twist(rng):
    q = np.r_[units(rng, 20, 4), np.eye(4)]
    swing, twist = qj.swing_twist(q, [0, 0, 2])
    close(qj.multiply(swing, twist), q)
    close(np.c_[swing[:, 3], twist[:, 1:3]], 0)


def test_not_swapped_parts_in_a_reflection():
    n = np.r_[0, unit(Y)]
    mirrored = product(product(n, np.r_[0, X]), n)[1:]
    close(qj.reflect(X, Y), mirrored)
    close(qj.project(X, Y), (X - mirrored) / 2)
    close(qj.reject(X, Y), (X + mirrored) / 2)
