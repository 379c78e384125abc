"""Starts that a symmetry would hold on a saddle, where no Hessian is examined."""

import numpy as np
import pytest

import quatjax as qj
from quatjax.least_squares import Term, solve

from scenes import BOTH_IN_THE_LONG_TIER


def square(x, unit):
    return (x / unit) ** 2 - 1


def from_zeros(count, unit=1.0, loss=None, **options):
    term = Term(
        square, [("x", np.arange(count))], (np.full(count, unit),), loss=loss, loss_scale=3
    )
    return solve([term], {"x": np.zeros((count, 1))}, **options)


@pytest.mark.parametrize("solver", BOTH_IN_THE_LONG_TIER)
@pytest.mark.parametrize("count", [200, 201])
def test_a_jacobian_of_zeros(solver, count):
    for unit in (1e-3, 1.0, 1e3):
        result = from_zeros(count, unit, linear_solver=solver)
        assert (result.converged, result.cost < 1e-20, result.iterations < 25) == (
            True,
        ) * 3


def test_with_the_truncated_loss_and_with_no_steps():
    assert from_zeros(40, loss="truncated").cost < 1e-20
    assert from_zeros(201, max_iterations=0).reason == "max_iterations"


@pytest.mark.slow
def test_factors_that_start_alike(rng):
    matrix, (i, j) = (
        rng.normal(size=(60, 2)) @ rng.normal(size=(2, 60)),
        np.indices((60, 60)),
    )
    rows = [("u", i.ravel()), ("v", j.ravel())]
    term = Term(lambda u, v, entry: u @ v - entry, rows, (matrix.ravel(),))
    assert solve([term], {"u": np.ones((60, 2)), "v": np.ones((60, 2))}).cost < 1e-20


def test_a_straight_chain_buckles_under_a_short_closure(rng):
    steps = qj.se3.exp(np.outer([1] * 9 + [3], np.eye(6)[0]))
    information = np.tile(np.diag([100, 100, 100, 1, 1, 1.0]), (10, 1, 1))
    edges, fixed = np.r_[np.c_[:9, 1:10], [[0, 9]]], np.arange(10) == 0
    graph = qj.posegraph.PoseGraph(
        np.arange(10), qj.se3.identity(10), edges, steps, information, fixed
    )
    found = qj.posegraph.solve(graph)
    bent = qj.se3.retract(qj.posegraph.initialize(graph), rng.normal(0, 0.1, (10, 6)))
    assert found.converged
    assert found.cost == pytest.approx(qj.posegraph.solve(graph, bent).cost, rel=1e-6)
    assert found.cost < 10  # straight, it is 180
