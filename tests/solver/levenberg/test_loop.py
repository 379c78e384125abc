import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax.least_squares import Term, between, cost, prior, solve

from assertions import close
from scenes import BOTH_IN_THE_LONG_TIER, noisy_ring


def steep(x):
    return jnp.r_[10 * (x[1] - x[0] ** 2), 1 - x[0]]


@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
def test_it_says_why_it_stopped(solver, capsys):
    def run(residual, **options):
        return solve(
            [Term(residual, [("x", [0])])],
            {"x": [[-1.2, 1], [7, 8]]},
            linear_solver=solver,
            **options,
        )

    close(run(steep).variables["x"], [[1, 1], [7, 8]], 1e-9)
    stopped = run(steep, max_iterations=3, progress=True)
    assert (stopped.converged, stopped.iterations, stopped.reason) == (
        False,
        3,
        "max_iterations",
    )
    assert capsys.readouterr().err.count("damping") == 3
    assert run(lambda x: 2 * jax.lax.stop_gradient(x) - x).reason == "stalled"
    assert not run(lambda x: jnp.where(x < 2, x - 3, jnp.nan)).converged
    # Freudenstein and Roth's local minimum, where the Jacobian is singular.
    local = run(
        lambda x: (
            x[0]
            + jnp.r_[
                ((5 - x[1]) * x[1] - 2) * x[1] - 13, ((x[1] + 1) * x[1] - 14) * x[1] - 29
            ]
        )
    )
    assert (local.converged, 2 * local.cost) == (True, pytest.approx(48.9842, rel=1e-5))


def saturating(b, x):
    return b[0] * (1 - jnp.exp(-b[1] * x)) - 150 * (1 - jnp.exp(-0.3 * x))


def above_zero(x):
    return x**2 + 1


@pytest.mark.parametrize("copies", [1, 150], ids=["small", "large"])
@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
def test_no_step_onto_a_plateau_and_a_minimum_where_the_jacobian_vanishes(solver, copies):
    rows, x = np.repeat(np.arange(copies), 12), np.tile(np.arange(1.0, 13), copies)
    term = Term(saturating, [("b", rows)], (x,))
    result = solve([term], {"b": np.ones((copies, 2))}, linear_solver=solver)
    assert result.converged
    close(result.variables["b"], np.tile([150, 0.3], (copies, 1)), 1e-9)
    term = Term(above_zero, [("x", np.arange(copies))])
    result = solve([term], {"x": np.tile([-1.2, 1], (copies, 1))}, linear_solver=solver)
    assert (result.reason, result.cost) == ("converged", pytest.approx(copies, rel=1e-6))


def test_a_start_on_a_plateau_is_left_or_not_called_a_minimum():
    term = Term(saturating, [("b", [0] * 12)], (np.arange(1.0, 13),))
    for rate in (20, 60, 200):
        result = solve([term], {"b": [[100, rate]]})
        assert result.converged == (result.cost < 1e-12), rate


def mapped(similarity, point, seen):
    return similarity.apply(point) - seen


@pytest.mark.long
def test_a_similarity_from_the_identity(rng):
    points, start = np.r_[np.eye(3), -np.eye(3)], qj.Similarity(qj.sim3.identity(1))
    turns = [
        *qj.from_rotvec(np.outer(np.radians([150, 180]), [0, 0, 1])),
        *rng.normal(size=(8, 4)),
    ]
    for turn, scale in zip(turns, [1000, 1000, *[1, 10, 100, 1000] * 2], strict=True):
        term = Term(mapped, [("s", [0] * 6)], (points, scale * qj.rotate(turn, points)))
        result = solve([term], {"s": start})
        assert result.converged
        close(result.variables["s"].apply(points), term.data[1], 1e-9 * scale)


def huge(x):
    return 1e9 + 0 * x


@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
def test_a_residual_of_fixed_rows_hides_nothing(solver):
    terms = [Term(steep, [("x", [0])]), Term(huge, [("x", [1])])]
    start, fixed = {"x": [[-1.2, 1], [0, 0]]}, {"x": [False, True]}
    result = solve(terms, start, fixed=fixed, linear_solver=solver)
    close(result.variables["x"][0], [1, 1], 1e-9)
    assert (result.converged, result.cost) == (True, 1e18)


@pytest.mark.slow
@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
@pytest.mark.parametrize("loss", [None, "cauchy"])
def test_a_large_term_hides_no_soft_one(solver, loss, rng):
    poses, rows, steps = noisy_ring(0)
    ring, fixed = (
        between("poses", *rows, qj.Pose(steps), np.eye(6)),
        {"poses": rows[0] == 0},
    )
    alone = solve([ring], {"poses": qj.Pose(poses)}, fixed=fixed, tolerance=1e-14)
    large = prior(
        "y", np.zeros(20_000, int), rng.normal(size=(20_000, 1)), np.eye(1), loss=loss
    )
    start = {"poses": qj.Pose(poses), "y": [[1.0]]}
    both = solve([ring, large], start, fixed=fixed, linear_solver=solver)
    assert both.converged
    close(*(x.variables["poses"].wxyz_xyz for x in (both, alone)), 0.1)
    assert cost([ring], {"poses": both.variables["poses"]}) < alone.cost * (1 + 1e-5)
