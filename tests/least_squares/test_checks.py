import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax.least_squares import Term, cost, solve

from assertions import close
from scenes import BOTH_IN_THE_LONG_TIER, BOTH_SOLVERS, SOLVERS, offset


def test_bad_input_is_named(scene):
    def run(rows=(0,), data=((1.0,),), x=((0.0,),), residual=offset, name="x", **options):
        return solve([Term(residual, [(name, rows)], (data,))], {"x": x}, **options)

    for change, message in [
        ({"rows": [-1]}, "row numbers of 'x' .* got -1"),
        ({"rows": [1]}, "row numbers of 'x' .* got 1"),
        ({"rows": [0, 0]}, r"`data\[0\]` must have 2 rows"),
        ({"rows": [0.5]}, "must hold integers"),
        ({"name": "y"}, "no variable 'y'"),
        ({"x": [0.0]}, r"shape \(N, d\)"),
        ({"data": [[np.nan]]}, r"residual 0 of term 0 is NaN .* x\[0\]"),
        ({"data": [[np.nan]], "linear_solver": "cg"}, "residual 0 of term 0 is NaN"),
        ({"residual": lambda x, y: jnp.sqrt(x) - y}, "the derivative of residual 0"),
        ({"residual": jnp.outer}, "must return a real vector"),
        ({"fixed": {"x": [0, 1]}}, "must be a mask of shape"),
        ({"linear_solver": "qr"}, "`linear_solver` must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=f"least_squares.*{message}"):
            run(**change)
    with pytest.raises(TypeError, match="closes over a traced value"):
        jax.grad(lambda k: run(residual=lambda x, y: k * x - y).cost)(1.0)
    for solver in SOLVERS:
        traced = jax.jit(
            jax.vmap(lambda *xs, solver=solver: run(*xs, linear_solver=solver))
        )
        result = traced(np.array([[0], [0], [-1]]), np.array([2, np.nan, 2])[:, None, None])
        assert result.reason == ["converged", "invalid", "invalid"]
        np.testing.assert_allclose(result.variables["x"].ravel(), [2, np.nan, np.nan])


@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
def test_a_row_that_no_term_reads_comes_back_as_given(solver):
    def run(y):
        variables = {"x": [[0.0]], "turns": qj.Rotation([[0, 0, 0, 0], [0, 2, 0, 0]])}
        found = solve(
            [Term(offset, [("x", [0])], (y[None],))], variables, linear_solver=solver
        )
        return found.variables["x"][0, 0], (found.variables["turns"].wxyz, found.converged)

    wanted = [[0, 0, 0, 0], [0, 2, 0, 0]], True
    close(run(np.array(3.0))[1], wanted, 0)
    slope, others = jax.jit(jax.grad(run, has_aux=True))(3.0)
    close((slope, *others), (1, *wanted))


@pytest.mark.parametrize("solver", BOTH_SOLVERS)
def test_a_traced_scale_must_be_positive(solver):
    def run(scale):
        terms = [Term(offset, [("x", [0])], ([[3.0]],), loss="huber", loss_scale=scale)]
        return cost(terms, {"x": [[0.0]]}), solve(
            terms, {"x": [[0.0]]}, linear_solver=solver
        )

    costs, results = jax.jit(jax.vmap(run))(np.array([1.0, 0, -1]))
    np.testing.assert_allclose(costs, [2.5, np.nan, np.nan])
    assert results.reason == ["converged", "invalid", "invalid"]
