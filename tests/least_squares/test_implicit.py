import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax.least_squares import Term, solve

from assertions import close, difference_quotient, units
from scenes import FIRST, SOLVERS, Scene


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "loss", "fixed"),
    [
        ("cholesky", "cauchy", FIRST),
        ("cholesky", None, None),
        ("cg", "huber", FIRST),
        ("cg", None, None),
    ],
)
def test_gradients_with_large_residuals(solver, loss, fixed, rng):
    scene = Scene(noise=0.5)

    def objective(seen, poses):
        terms, start = scene.terms(seen, loss=loss), scene.start | {"poses": qj.Pose(poses)}
        result = solve(terms, start, fixed=fixed, linear_solver=solver, tolerance=0)
        local = qj.se3.apply(
            result.variables["poses"].wxyz_xyz[1], result.variables["points"]
        )
        return jnp.sin(local).sum() + result.cost + result.weights[0].sum()

    at = scene.seen, scene.poses
    both = jax.jit(jax.value_and_grad(objective, (0, 1)))
    gradients = both(*at)[1]
    for k, gradient in enumerate(gradients):
        d = units(rng, gradient.size).reshape(gradient.shape)
        wanted = difference_quotient(
            lambda h, k=k, d=d: both(*at[:k], at[k] + h * d, *at[k + 1 :])[0], 1e-3
        )
        assert np.vdot(gradient, d) == pytest.approx(wanted, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_second_derivatives(solver):
    def cube(x, y):
        return x**3 - y

    def root(y):
        term = Term(cube, [("x", [0, 0])], (jnp.stack([y - 5, y + 5]),))
        return solve([term], {"x": [[1]]}, linear_solver=solver, tolerance=0).variables[
            "x"
        ][0, 0]

    close(jax.jit(jax.hessian(root))(8.0), -1 / 144, 1e-9)
