import functools

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj

from assertions import all_finite, close, difference_quotient, same_rotation, units
from marks import hard_case, long
from procrustes import COUNT, by_svd
from samples import ONE, ONE32


def with_singular_values(rng, values):
    left, right = (Rotation.random(COUNT, rng).as_matrix() for _ in range(2))
    return left * np.broadcast_to(values, (COUNT, 3))[:, None] @ right


def matrix_families(rng):
    gaps = 10 ** rng.uniform(-17, 0, (COUNT, 3))
    gaussian = rng.normal(size=(COUNT, 3, 3))
    yield gaussian
    yield gaussian * 10 ** rng.uniform(-15, 15, (COUNT, 1, 1))
    yield np.eye(3) + gaussian * gaps[..., None]
    yield rng.integers(-1, 2, (COUNT, 3, 3))
    yield np.eye(3) * (rng.choice([-1, 1], (COUNT, 3)) + gaps)[:, None]
    for values in ([1, 1, 1], [2, 1, 0], [1, 0, 0], [1, 1, -1], [2, 1, -1]):
        yield with_singular_values(rng, values)
        yield with_singular_values(rng, values + gaps)


@pytest.mark.default_compiler
@pytest.mark.slow
def test_ties_in_matrices_and_means(on, rng):
    u, v = units(rng, 2, 500, 3)
    same_rotation(
        on("nearest_rotation", v[:, :, None] * u[:, None]), qj.between(u, v), 300 * on.eps
    )
    # Every turn in a plane of R⁴ is as near to two rotations that are half a turn apart.
    a = units(rng, 500, 4)
    b = np.asarray(qj.multiply(a, qj.pure(u)))
    nearest = qj.normalize(a * a[:, :1] + b * b[:, :1])
    same_rotation(on("stats.chordal_mean", np.stack([a, b])), nearest, 300 * on.eps)
    uniform = qj.multiply(np.asarray(qj.symmetry_group("T"))[:, None], a)
    close(on("stats.chordal_mean", uniform), np.tile(ONE, (500, 1)), 4 * on.eps)
    # The nearest rotations to a mirror are its products with any other mirror.
    mirrors = -np.asarray(qj.to_matrix(a))
    close(on("nearest_rotation", mirrors)[:, 0], np.sqrt(1 - a[:, 0] ** 2), 300 * on.eps)


@pytest.mark.default_compiler
def test_a_tie_just_short_of_a_half_turn(on):
    u, v = np.eye(3)[0], np.array([-np.cos(0.01), 0.6 * np.sin(0.01), 0.8 * np.sin(0.01)])
    same_rotation(on("nearest_rotation", np.outer(v, u)), qj.between(u, v), 1000 * on.eps)


@hard_case
def test_nearest_rotation():
    gradient = jax.jit(jax.grad(lambda m: qj.to_matrix(qj.nearest_rotation(m))[1, 0]))
    close(gradient(np.eye(3)), [[0, -0.5, 0], [0.5, 0, 0], [0, 0, 0]], 1e-6)
    tied, zero = np.diag([2.0, 1, -1]), np.zeros((3, 3))
    close(qj.rotate(qj.nearest_rotation(tied), [1, 0, 0]), [1, 0, 0], 1e-6)
    close(qj.nearest_rotation(zero), ONE32, 0)
    all_finite([gradient(tied), gradient(zero)])
    shear = qj.nearest_rotation([[1, 1, 0], [0, 1, 0], [0, 0, 1]])
    close(qj.to_rotvec(shear, degrees=True), [0, 0, -26.565], 1e-3)


@hard_case
@pytest.mark.long
def test_ties_in_rounding_are_decided_alike_for_all_components(rng):
    """At a rotation, all three curvatures tie and its columns' dot product is noise."""
    q, weights = (
        units(rng, 3000, 4).astype("float32"),
        rng.normal(size=(3000, 4)).astype("float32"),
    )
    q, m = qj.canonical(q), qj.to_matrix(q)
    gradient = jax.jit(jax.grad(lambda m: (qj.nearest_rotation(m) * weights).sum()))(m)
    close(gradient, m @ qj.hat(qj.multiply(qj.conjugate(q), weights)[:, 1:]) / 4, 1e-5)
    close(qj.from_6d(qj.to_6d(q)), q, 1e-6)
    opposite = qj.multiply(q, qj.pure(units(rng, 3000, 3)))
    for halfway in (qj.slerp, qj.nlerp, functools.partial(qj.slerp, shortest=False)):
        close(qj.angle_between(halfway(q, opposite, 0.5), opposite), np.pi / 2, 1e-5)


@pytest.mark.parametrize("dtype", ["float32", long("float64")])
@pytest.mark.default_compiler
@pytest.mark.slow
def test_nearest_rotation_is_as_good_as_its_conditioning(dtype, rng):
    eps = np.finfo(dtype).eps
    for m in matrix_families(rng):
        m = m.astype(dtype)
        q = np.asarray(qj.nearest_rotation(m), float)
        wanted, values = by_svd(m)
        got = Rotation.from_quat(q, scalar_first=True).as_matrix()
        assert (q[:, 0] >= 0).all()
        close(np.linalg.norm(q, axis=1), 1, 3 * eps)
        # The reference has its own rounding, which shows in float64.
        slack = (16 if dtype == "float32" else 64) * eps * values[:, 0]
        assert (
            np.abs(got - wanted).max((1, 2)) * (values[:, 1] + values[:, 2]) <= slack
        ).all()
        assert ((got * m).sum((1, 2)) >= values.sum(1) - slack).all()


@pytest.mark.slow
def test_nearest_rotation_derivative_is_the_optimality_condition(rng):
    m, dm = rng.normal(size=(2, 3, 3))
    r = by_svd(m)[0]
    s, skew = r.T @ m, r.T @ dm - dm.T @ r
    omega = np.linalg.solve(np.trace(s) * np.eye(3) - s, skew[[2, 0, 1], [1, 2, 0]])

    @jax.jit
    def slope(h):
        return jax.jvp(
            lambda h: qj.to_matrix(qj.nearest_rotation(m + h * dm)), (h,), (1.0,)
        )[1]

    close(slope(0.0), r @ qj.hat(omega))
    close(jax.jacfwd(slope)(0.0), difference_quotient(slope), 1e-8)
    program = str(jax.make_jaxpr(slope)(0.0))
    assert "svd" not in program
    assert "eigh" not in program


def test_from_symmetric_is_the_lowest_eigenvector(rng):
    a = rng.normal(size=(COUNT, 4, 4))
    a += a.mT
    same_rotation(
        qj.from_symmetric(a[:, *np.triu_indices(4)]), np.linalg.eigh(a)[1][..., 0], 1e-12
    )
