"""Where a turn is open, what the input settles has the derivative of its closed form."""

import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close, difference_quotient, scipy_of
from marks import long

Z, U = np.eye(3)[2], np.array([0.3, -0.7, 0.52])
Q = np.array([0.1, 0.5, -0.3, 0.8])
LEFT, RIGHT = (scipy_of(q).as_matrix() for q in (Q, [0.9, -0.2, 0.4, 0.1]))
UPSIDE_DOWN = np.array([0, 0.6, 0.8, 0])
ACROSS_U = np.r_[0, np.cross(U, [0.2, 0.9, 0.4])]


def unit(x):
    return x / np.linalg.norm(x)


def onto(target):
    return (
        lambda m, v: m.rotate(m.between(v, target), v),
        lambda v: np.linalg.norm(v) * unit(target),
    )


def aligned(m, v):
    turn = m.align_vectors([v, 0 * v + 1], np.stack([U, Z]), [np.inf, 1])
    return m.rotate(turn, v)


def split_and_joined(axis):
    return lambda m, q: m.multiply(*m.swing_twist(q, axis)), unit


def first_axis(m, x):
    return m.rotate(m.from_6d(x), [1, 0, 0])


def height_of_z(q):
    return scipy_of(q).apply(Z)[2:]


CASES = {
    "between": (*onto(Z), -Z),
    "between, to rounding": (*onto(U), -2.7 * U),
    "between, the target": (lambda m, v: m.rotate(m.between(U, v), unit(U)), unit, -U),
    "an exact pair": (aligned, onto(U)[1], -U),
    "slerp's end": (lambda m, b: m.slerp(Q, b, 1.0, shortest=False), unit, -2.7 * Q),
    "slerp's start": (lambda m, a: m.slerp(a, Q, 1.0, shortest=False), lambda _: Q, -Q),
    "a whole power": (
        lambda m, q: m.power(q, 2.0),
        lambda q: np.r_[q[0] ** 2 - q[1:] @ q[1:], 2 * q[0] * q[1:]],
        np.array([-2.0, 0, 0, 0]),
    ),
    "swing and twist": (*split_and_joined(Z), UPSIDE_DOWN),
    "swing and twist, to rounding": (*split_and_joined(U), ACROSS_U),
    "6D": (first_axis, lambda x: unit(x[:3]), np.r_[U, 0.3 * U]),
    "a camera": (
        lambda m, x: m.rotate(m.se3.look_at(0 * U, x, -2.7 * U)[:4], Z),
        unit,
        U,
    ),
    "two continuous groups": (
        lambda m, q: m.rotate(m.nearest_symmetric(Q, q, "Cinf", left="Cinf"), Z)[2:],
        lambda _: height_of_z(Q),
        UPSIDE_DOWN + 6e-17 * np.eye(4)[0],
    ),
}
PATHS = pytest.mark.parametrize("path", [long("jax"), long("fused"), "plain"])


def jacobian(path, function, x):
    if path == "jax":
        return np.asarray(jax.jit(jax.jacrev(lambda x: function(qj, x)))(x))
    torch = pytest.importorskip("torch")
    with qj.torch.fusion(path == "fused"):
        derivative = torch.autograd.functional.jacobian
        return derivative(lambda x: function(qj.torch, x), torch.tensor(x)).numpy()


@PATHS
@pytest.mark.parametrize("name", CASES)
def test_what_is_settled_keeps_its_derivative(name, path):
    function, settled, x = CASES[name]
    wanted = [
        difference_quotient(lambda h, e=e: settled(x + h * e)) for e in np.eye(len(x))
    ]
    close(jacobian(path, function, x), np.transpose(wanted), 1e-9)


@PATHS
def test_the_open_turn_is_held_still(path):
    def spin(m, x):
        return m.to_rotvec(m.multiply(m.between(x[:3], x[3:]), back))

    back = np.array(qj.conjugate(qj.between(U, -U)))
    close(U @ jacobian(path, spin, np.r_[U, -U]), 0)


@PATHS
@pytest.mark.parametrize("values", [(2, 0, 0), (2, 1, -1)])
def test_a_change_that_only_breaks_a_tie_turns_nothing(values, path):
    """The first singular vectors stay as they are, and one goes to the other."""
    m = LEFT @ np.diag(values) @ RIGHT.T
    slopes = jacobian(path, lambda lib, m: lib.nearest_rotation(m), m)
    close(LEFT[:, 1:].T @ slopes @ RIGHT[:, 1:], 0)
    turned = jacobian(
        path, lambda lib, m: lib.rotate(lib.nearest_rotation(m), RIGHT[:, 0]), m
    )
    close((turned * np.cross(U, m.T).T).sum((1, 2)), np.cross(U, LEFT[:, 0]))


@PATHS
def test_three_tied_eigenvectors_stay_across_the_fourth(path):
    fourth, upper = unit(Q), np.triu_indices(4)
    x = np.outer(fourth, fourth)[upper]
    slope = fourth @ jacobian(path, lambda m, x: m.from_symmetric(x), x)
    within = np.outer(*[np.array([0.5, -0.1, 0.8, 0.3])] * 2)
    close(slope @ within[upper], 0)
