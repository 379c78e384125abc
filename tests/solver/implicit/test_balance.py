"""Derivatives through a solve whose gauge is free, against Kabsch's closed form.

Whether rounding spoils one depends on the data, so each test takes many sets.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax.least_squares import Term, solve

from assertions import close, difference_quotient
from marks import long
from scenes import BOTH_IN_THE_LONG_TIER, SOLVERS

POINTS, PROBE = 12, np.array([0.3, -0.5, 0.8])
NOISES = np.repeat([1e-3, 0.1, 0.5], 8)


def in_the_second_frame(first, second, p, q):
    return second.inverse().apply(first.apply(p)) - q


def in_the_world(first, second, p, q):
    """The gauge turns this residual, and keeps only its length."""
    return first.apply(p) - second.apply(q)


def by_kabsch(p, q):
    turn = Rotation.align_vectors(q - q.mean(0), p - p.mean(0))[0]
    return turn.apply(PROBE - p.mean(0)) + q.mean(0)


def slope_errors(rng, residual, solver, tolerance):
    """Of the probe's place in the second frame, in a change of the points seen there."""
    poses = np.array(qj.se3.exp(rng.normal(size=(2, 6))), float)
    p, change = rng.normal(size=(2, POINTS, 3))
    exact = np.array(qj.se3.apply(qj.se3.compose(qj.se3.inverse(poses[1]), poses[0]), p))
    seen = exact + NOISES[:, None, None] * rng.normal(size=(len(NOISES), POINTS, 3))
    rows = np.zeros(POINTS, int)

    def place(q):
        term = Term(residual, [("x", rows), ("x", rows + 1)], (p, q))
        result = solve(
            [term], {"x": qj.Pose(poses)}, linear_solver=solver, tolerance=tolerance
        )
        first, second = result.variables["x"].wxyz_xyz
        return qj.se3.apply(qj.se3.inverse(second), qj.se3.apply(first, PROBE))

    jacobians = np.array(jax.jit(jax.vmap(jax.jacrev(place)))(seen))
    wanted = [
        difference_quotient(lambda h, q=q: by_kabsch(p, q + h * change), 1e-4) for q in seen
    ]
    return (jacobians * change).sum((2, 3)) - np.array(wanted)


for_each_solver = pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
for_each_frame = pytest.mark.parametrize(
    "residual", [in_the_world, long(in_the_second_frame)]
)


@pytest.mark.slow
@for_each_solver
@for_each_frame
def test_in_32_bits(residual, solver, rng, jax_defaults):
    close(slope_errors(rng, residual, solver, None), 0, 1e-3)


@pytest.mark.long
@for_each_solver
@for_each_frame
def test_in_64_bits(residual, solver, rng):
    close(slope_errors(rng, residual, solver, None), 0, 1e-5)


@pytest.mark.slow
@for_each_solver
@for_each_frame
def test_at_a_loose_tolerance(residual, solver, rng):
    close(slope_errors(rng, residual, solver, 1e-4), 0, 1e-2)


def never_zero(a, b, gap):
    return (b - a - gap) ** 2 + 1


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_minimum_at_which_the_jacobian_vanishes(solver, jax_defaults):
    def found_gap(gap):
        term = Term(never_zero, [("x", [0]), ("x", [1])], (gap[None, None],))
        x = solve([term], {"x": [[0.0], [0.3]]}, linear_solver=solver).variables["x"]
        return x[1, 0] - x[0, 0]

    close(jax.jit(jax.vmap(jax.grad(found_gap)))(jnp.linspace(-1, 1, 9)), 1, 1e-4)


def distance(x, y):
    square = ((x - y) ** 2).sum()
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


@pytest.mark.slow
@for_each_solver
def test_a_length_that_reaches_zero_gives_no_wrong_derivative(solver, rng):
    def first(y):
        term = Term(distance, [("x", [0])], (y[None],))
        return solve([term], {"x": np.zeros((1, 3))}, linear_solver=solver).variables["x"][
            0, 0
        ]

    gradients = np.array(jax.jit(jax.vmap(jax.grad(first)))(rng.normal(size=(8, 3))))
    is_right = (abs(gradients - [1, 0, 0]) < 1e-6).all(1)
    assert (is_right | np.isnan(gradients).any(1)).all(), gradients
