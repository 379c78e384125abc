import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax.least_squares import Term, covariance, solve

from assertions import close
from scenes import FIRST, POINTS, ZERO, planar_edge, ranging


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


def test_only_the_rows_that_an_open_direction_moves_are_refused():
    terms = [
        Term(lambda x: x / 0.5, [("x", [0])]),
        Term(lambda p, x: p.sum() - x, [("p", [1]), ("x", [0])]),
    ]
    at = {"x": [[0.0]], "p": np.zeros((2, 2))}
    close(covariance(terms, at, "x"), [[[0.25]]])
    with pytest.raises(ValueError, match=r"free gauge moves p\[0\], p\[1\]:"):
        covariance(terms, at, "p")
    with pytest.raises(TypeError, match="covariance cannot be differentiated"):
        jax.grad(lambda x: covariance(terms, at | {"x": x}, "x").sum())(np.zeros((1, 1)))


def test_points_that_one_range_alone_sees_change_no_other_covariance(scene, rng):
    extra = POINTS + np.arange(50)
    lone = Term(ranging, [("points", extra), ("poses", extra % 3)], (np.ones(50),))
    at = scene.start | {"points": np.r_[scene.start["points"], rng.normal(size=(50, 3))]}
    fixed = FIRST | {"points": np.r_[FIRST["points"], np.zeros(50, bool)]}
    for name, rows in (("poses", [1, 2]), ("points", np.arange(POINTS))):
        got = covariance([*scene.terms(), lone], at, name, rows, fixed=fixed)
        close(got, covariance(scene.terms(), scene.start, name, rows, fixed=FIRST), 1e-10)
    with pytest.raises(ValueError, match=rf"moves points\[{POINTS}\], .* and 45 more"):
        covariance([*scene.terms(), lone], at, "points", fixed=fixed)


@pytest.mark.slow
def test_a_long_chain_is_soft_but_not_open():
    count = 10_000
    rows, steps = np.arange(count - 1), np.tile([1.0, 0, 1, 0], (count - 1, 1))
    terms = [Term(planar_edge, [("x", rows), ("x", rows + 1)], (steps,))]
    at = {"x": qj.PlanarPose(np.outer(np.arange(count), [0, 0, 1, 0]) + np.eye(4)[0])}
    last = covariance(terms, at, "x", [count - 1], fixed={"x": np.arange(count) == 0})[0]
    wanted = 0.05**2 * np.sum(rows**2.0) + 0.02**2 * len(rows)
    assert last[1, 1] == pytest.approx(wanted, rel=1e-6)
    with pytest.raises(ValueError, match=r"free gauge moves x\[5\]"):
        covariance(terms, at, "x", [5])
