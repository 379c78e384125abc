import jax
import numpy as np
import pytest

from quatjax.least_squares import covariance, solve

from assertions import close
from scenes import FIRST, ZERO


def test_a_free_gauge_is_solved_but_has_no_covariance(scene):
    free, held = (
        solve(scene.terms(), scene.start, fixed=x)
        for x in (None, {"poses": FIRST["poses"]})
    )
    assert free.converged
    assert free.cost == pytest.approx(held.cost, rel=1e-10)
    for rows in ([1], None):
        with pytest.raises(ValueError, match="free gauge"):
            covariance(
                scene.terms(),
                free.variables,
                "points",
                rows,
                fixed={"points": FIRST["points"]},
            )


def test_covariances_are_blocks_of_the_dense_inverse(scene, jacobian):
    terms = scene.terms(loss="cauchy", loss_scale=0.1)
    result = solve(terms, scene.start, fixed=FIRST)
    at, weights = result.variables, np.r_[np.repeat(result.weights[0], 3), np.ones(41)]
    errors = np.asarray(scene.residuals(ZERO, at))[:-41].reshape(-1, 3)
    close(result.weights[0], 1 / (1 + (errors**2).sum(1) / 0.01))
    j = np.asarray(jacobian(ZERO, at))
    inverse = np.linalg.inv(j.T * weights @ j)
    points = np.insert(
        [inverse[k : k + 3, k : k + 3] for k in range(12, len(ZERO) - 1, 3)], 5, 0, 0
    )
    close(covariance(terms, at, "points", fixed=FIRST), points)
    close(covariance(terms, at, "points", [7, 5, 7], fixed=FIRST), points[[7, 5, 7]])
    close(
        covariance(terms, at, "poses", [0, 2], fixed=FIRST),
        [np.zeros((6, 6)), inverse[6:12, 6:12]],
    )
    traced = jax.jit(lambda at: covariance(terms, at, "gain", fixed=FIRST))(at)
    close(traced, inverse[None, -1:, -1:])
