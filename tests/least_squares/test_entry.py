import pickle

import jax
import numpy as np
import pytest
import scipy.optimize

import quatjax as qj
from quatjax.least_squares import Term, covariance, solve

from assertions import close
from marks import long
from scenes import BOTH_IN_THE_LONG_TIER, BOTH_SOLVERS, FIRST, ZERO, offset


@pytest.mark.parametrize("solver", BOTH_SOLVERS)
def test_a_mixed_problem_has_scipys_minimum(scene, jacobian, solver):
    residuals = jax.jit(scene.residuals)
    at = jax.tree.map(np.asarray, scene.start | {"gain": np.array([[1.1]])})
    wanted = scipy.optimize.least_squares(
        residuals, ZERO, jacobian, args=(at,), method="lm", ftol=1e-15, xtol=1e-15
    )
    result = solve(scene.terms(), scene.start, fixed=FIRST, linear_solver=solver)
    assert (result.converged, result.reason) == (True, "converged")
    assert result.cost == pytest.approx(wanted.cost, rel=1e-11)
    close(residuals(ZERO, result.variables), wanted.fun, 1e-6)
    close(result.variables["points"][5], scene.start["points"][5], 0)
    close(result.variables["poses"].wxyz_xyz[0], scene.poses[0], 0)
    close(result.weights, [np.ones(n) for n in (len(scene.i), 40, 1)], 0)
    close(pickle.loads(pickle.dumps(result)).variables["gain"], result.variables["gain"], 0)


@pytest.mark.parametrize("marker", [qj.Rotation, qj.PlanarPose, long(qj.Similarity)])
@pytest.mark.slow
def test_other_groups_are_solved_per_step_of_retract(marker, rng):
    group = marker._group
    truth = np.abs(rng.normal(size=(1, *group.element.core))) + 0.2
    points = rng.normal(size=(9, 2 if marker is qj.PlanarPose else 3))
    term = Term(
        lambda x, p, seen: x.apply(p) - seen,
        [("x", [0] * 9)],
        (points, group.apply(truth, points)),
    )
    result = solve(
        [term], {"x": marker(group.retract(truth, np.full(group.tangent_size, 0.3)))}
    )
    assert result.converged
    close(result.variables["x"].apply(points), term.data[1])
    j = jax.jacfwd(lambda x: group.apply(group.retract(truth, x), points).ravel())(
        np.zeros(group.tangent_size)
    )
    close(covariance([term], result.variables, "x")[0], np.linalg.inv(j.T @ j))


@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
def test_nothing_to_solve(solver):
    empty, one = (Term(offset, [("x", [0] * n)], (np.ones((n, 2)),)) for n in (0, 1))
    for terms, fixed in (([], None), ([empty], None), ([empty, one], {"x": [True]})):
        result = solve(
            terms,
            {"x": [[3, 1]], "none": np.zeros((0, 2))},
            fixed=fixed,
            linear_solver=solver,
        )
        assert (result.converged, result.cost) == (True, 2 * bool(fixed))
        close(result.variables["x"], [[3, 1]], 0)
