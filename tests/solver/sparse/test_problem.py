import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax.least_squares import Term, between, cost, covariance, prior, solve

from assertions import close, difference_quotient
from scenes import BOTH_IN_THE_LONG_TIER, BOTH_SOLVERS, POINTS, SOLVERS, sighting


def range_error(pose, beacon, distance):
    return jnp.linalg.norm(pose.inverse().apply(beacon)) - distance


def point_error(pose, point, seen):
    return pose.apply(point) - seen


@pytest.mark.slow
@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
def test_ranges_find_the_place_and_leave_the_heading(solver, rng):
    start = qj.se2.from_parts(0.7, [[1, 1]])
    for size in (3, 3000):
        beacons = size * rng.normal(size=(5, 2))
        term = Term(range_error, [("x", [0] * 5)], (beacons, np.hypot(*beacons.T)))
        result = solve([term], {"x": qj.PlanarPose(start)}, linear_solver=solver)
        assert result.converged
        close(result.variables["x"].cos_sin_xy, start * np.array([[1.0, 1, 0, 0]]), 1e-9)
    with pytest.raises(ValueError, match="free gauge"):
        covariance([term], result.variables, "x")


def test_a_short_lever_is_no_noise(rng):
    points, truth = 1e-9 * rng.normal(size=(5, 2)), qj.se2.from_parts(0.5, [[1e-9, 0]])
    term = Term(point_error, [("x", [0] * 5)], (points, qj.se2.apply(truth, points)))
    result = solve([term], {"x": qj.PlanarPose(qj.se2.identity(1))})
    close(result.variables["x"].cos_sin_xy, truth, 1e-9)


def held_in_part(scene):
    """The second pose only slides, and each point keeps its height."""
    poses = np.array([[True] * 6, [False] * 3 + [True] * 3, [False] * 6])
    return {"poses": poses, "points": np.tile([False, False, True], (POINTS, 1))}


@pytest.mark.slow
@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
def test_components_of_a_step_can_be_fixed(scene, solver):
    fixed, start = held_in_part(scene), scene.start
    result = solve(scene.terms(), start, fixed=fixed, linear_solver=solver, tolerance=1e-14)
    poses, points = result.variables["poses"].wxyz_xyz, result.variables["points"]
    close(
        (poses[:2, :4], points[:, 2]), (scene.poses[:2, :4], start["points"][:, 2]), 1e-15
    )

    def moved(steps):
        at = qj.se3.retract(poses, steps["poses"]), points + steps["points"]
        return cost(scene.terms(), scene.variables(*at, result.variables["gain"]))

    slopes = jax.grad(moved)({k: np.zeros(x.shape) for k, x in fixed.items()})
    for name, held in fixed.items():
        close(slopes[name][~held], 0, 1e-5)
        assert abs(slopes[name][held]).max() > 0.1


@pytest.mark.parametrize("solver", BOTH_SOLVERS)
def test_a_fixed_component_stays_where_the_information_couples_it(solver):
    """With too many unknowns for the true Hessian, whose steps would mend a wrong one."""
    start, fixed = np.tile([5.0, 4], (150, 1)), np.tile([False, True], (150, 1))
    term = prior("x", np.arange(150), 0 * start, [[2.0, 1], [1, 2]])
    result = solve([term], {"x": start}, fixed={"x": fixed}, linear_solver=solver)
    close(result.variables["x"], np.tile([-2, 4], (150, 1)), 1e-6)


@pytest.mark.parametrize("count", [3, 130], ids=["by columns", "from the factor"])
def test_covariances_with_fixed_components_are_conditional(count, rng):
    root, rows = rng.normal(size=(2, 2)), np.arange(count)
    terms = [
        prior("x", rows, np.zeros((count, 2)), np.eye(2)),
        between("x", rows[:-1], rows[1:], np.ones((count - 1, 2)), root.T @ root),
    ]
    steps = np.kron(np.diff(np.eye(count), axis=0), root)
    held = np.arange(2 * count).reshape(count, 2) % 3 == 0
    free, wanted = np.ix_(*[~held.ravel()] * 2), np.zeros((2 * count, 2 * count))
    wanted[free] = np.linalg.inv((np.eye(2 * count) + steps.T @ steps)[free])
    wanted, problem = wanted.reshape(count, 2, count, 2), (terms, {"x": 0.0 * held}, "x")
    close(covariance(*problem, fixed={"x": held}), wanted[rows, :, rows])
    close(covariance(*problem, fixed={"x": held}, joint=True), wanted)
    chosen = np.array([2, 0, 2])
    traced = jax.jit(lambda x: covariance(*problem, chosen, fixed={"x": x}, joint=True))
    close(traced(held), wanted[chosen][:, :, chosen])


@pytest.mark.long
@pytest.mark.parametrize("solver", SOLVERS)
def test_derivatives_with_fixed_components(solver, rng):
    at = [np.array(qj.se3.exp(0.5 * rng.normal(size=(1, 6)))) for _ in range(2)]
    at.append(rng.normal(size=(5, 3)))
    root, weights = rng.normal(size=(6, 6)), rng.normal(size=7)

    @jax.jit
    def objective(start, value, points, held):
        terms = [
            prior("pose", [0], qj.Pose(value), root @ root.T),
            Term(
                sighting,
                [("pose", [0] * 5), ("points", range(5)), ("gain", [0] * 5)],
                (np.eye(5, 3),),
            ),
        ]
        variables = {"pose": qj.Pose(start), "points": points, "gain": [[1.0]]}
        fixed = {"pose": held[None], "points": np.tile([1, 1, 0], (5, 1)), "gain": [1]}
        found = solve(terms, variables, fixed=fixed, linear_solver=solver, tolerance=1e-15)
        return (
            found.variables["pose"].wxyz_xyz[0] @ weights + found.variables["points"].sum()
        )

    gradient = jax.jit(jax.grad(objective, (0, 1, 2)))
    for held in np.array(
        [[1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 1, 0]], bool
    ):  # a pivot, a plane
        for k, slopes in enumerate(gradient(*at, held)):
            step = rng.normal(size=slopes.shape)
            wanted = difference_quotient(
                lambda h, k=k, d=step, held=held: objective(
                    *at[:k], at[k] + h * d, *at[k + 1 :], held
                ),
                1e-3,
            )
            assert np.vdot(slopes, step) == pytest.approx(wanted, rel=1e-4)
    # Turns about two axes make one about the third, so the end depends on the path.
    assert np.isnan(gradient(*at, np.arange(6) == 5)[1]).all()
