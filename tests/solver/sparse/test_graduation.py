import jax
import numpy as np
import pytest

from quatjax.least_squares import Term, solve

from assertions import close
from scenes import SOLVERS, offset


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_truncated_loss_ignores_most_of_the_data(solver, rng):
    data = np.r_[5 + 0.01 * rng.normal(size=(20, 2)), rng.uniform(-50, 50, (60, 2))]

    def located(data):
        term = Term(offset, [("x", [0] * 80)], (data,), loss="truncated", loss_scale=0.1)
        result = solve([term], {"x": [[-30, 40]]}, linear_solver=solver)
        return result.variables["x"][0, 0], result

    gradient, result = jax.jit(jax.grad(located, has_aux=True))(data)
    assert result.converged
    close(result.variables["x"][0], data[:20].mean(0), 1e-9)
    close(result.weights[0], np.arange(80) < 20, 0)
    close(gradient, np.outer(np.arange(80) < 20, [0.05, 0]))
