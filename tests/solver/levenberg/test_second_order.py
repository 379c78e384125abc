"""Hard small problems, where the true Hessian decides."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from quatjax.least_squares import Term, solve

import classics
import hard_problems
from scenes import BOTH_IN_THE_LONG_TIER, BOTH_SOLVERS

# Half the sums of squares that Moré, Garbow and Hillstrom (1981) give.
LEAST = {
    classics.wood: 0,  # by way of a saddle
    classics.powell_singular: 0,
    classics.jennrich_sampson: 124.362 / 2,  # where the Jacobian is singular
    classics.brown_dennis: 85822.2 / 2,  # with large residuals
}


@pytest.mark.parametrize("residual", LEAST, ids=lambda x: x.__name__)
def test_published_minima(residual):
    run = hard_problems.Run("", residual, (), np.array(classics.CLASSICS[residual], float))
    cost, converged, _ = hard_problems.by_quatjax(run)
    assert (converged, cost) == (True, pytest.approx(LEAST[residual], rel=1e-5, abs=1e-20))


def product(x):
    return x[0] * x[1] - 1


@pytest.mark.parametrize("solver", BOTH_SOLVERS)
def test_a_start_on_a_saddle(solver):
    problem = [Term(product, [("x", [0])])], {"x": [[0, 0]]}
    result = solve(*problem, linear_solver=solver)
    assert (result.converged, result.cost) == (True, pytest.approx(0, abs=1e-25))
    assert (
        solve(*problem, linear_solver=solver, max_iterations=0).reason == "max_iterations"
    )


@pytest.mark.long
@pytest.mark.default_compiler
def test_nists_certified_fits(data):
    runs = [
        x for path in (data / "nist").glob("*.dat") for x in hard_problems.nist_runs(path)
    ]
    missed = []
    for run in runs:
        cost, converged, steps = hard_problems.by_quatjax(run)
        assert converged == hard_problems.reaches(cost, run.least), run.name
        assert steps < 400 or run.name == "MGH10 1"  # whose long valley may outlast them
        missed += [run.name] * (not converged)
    assert (len(runs), missed) in ((54, []), (54, ["MGH10 1"]))


def by_a_loop(x):
    """x⁴ − 16, which has no derivative in reverse mode."""
    return (
        jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] ** 2), (0, x))[1]
        - 16
    )


def on_the_host(function, x):
    return jax.pure_callback(function, x, x, vmap_method="expand_dims")


@jax.custom_jvp
def by_numpy(x):
    """The same, with a first derivative only."""
    return on_the_host(lambda x: np.asarray(x) ** 4 - 16, x)


by_numpy.defjvps(lambda dx, _, x: dx * on_the_host(lambda x: 4 * np.asarray(x) ** 3, x))


@pytest.mark.parametrize("residual", [by_a_loop, by_numpy], ids=["loop", "callback"])
@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
def test_a_residual_need_not_have_second_derivatives(solver, residual):
    terms = [Term(residual, [("x", [0])]), Term(lambda x: 1 + 0 * x, [("x", [0])])]
    result = solve(terms, {"x": jnp.array([[3.0]])}, linear_solver=solver)
    assert (result.converged, result.variables["x"][0, 0]) == (True, pytest.approx(2))
