import jax
import jax.numpy as jnp
import numpy as np
import pytest

from quatjax.least_squares import Term, solve

from assertions import close
from scenes import SOLVERS


def test_float64_and_numpy_constants_in_32_bit_mode(jax_defaults):
    far = np.array([1e3 + 1e-6])

    def residual(x, y):
        return x + far - y

    def solved(y, solver="cholesky"):
        return solve(
            [Term(residual, [("x", [0])], (y,))], {"x": [[0]]}, linear_solver=solver
        ).variables["x"][0, 0]

    for solver in SOLVERS:
        found = solved(np.array([[1e3]]), solver)
        assert (found.dtype, found) == ("float32", pytest.approx(-1e-6, rel=1e-5))
    close(jax.jit(jax.value_and_grad(solved))(jnp.array([[1e3]])), (-1e-6, [[1]]), 1e-11)
