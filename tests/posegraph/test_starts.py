from dataclasses import replace

import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax import posegraph, se3

from assertions import close
from false_closures import examined, true_edges, with_edges, with_false_closures


@pytest.mark.parametrize("has_poses", [True, False])
@pytest.mark.long
@pytest.mark.default_compiler
def test_false_loop_closures_do_not_fold_the_garage(data, has_poses, rng):
    graph = qj.io.read_g2o(data / "g2o" / "parking-garage.g2o")
    count = len(graph.edges) // 20
    borrowed = rng.integers(len(graph.edges), size=count)
    spoilt = replace(
        graph,
        poses=graph.poses if has_poses else se3.identity(len(graph.poses)),
        edges=np.r_[graph.edges, rng.integers(len(graph.poses), size=(count, 2))],
        measurements=np.r_[
            graph.measurements,
            np.c_[qj.random(jax.random.key(0), count), rng.normal(size=(count, 3))],
        ],
        information=np.r_[graph.information, graph.information[borrowed]],
    )
    truth = posegraph.solve(graph).poses[:, 4:]

    def error(**options):
        found = posegraph.solve(spoilt, **options).poses[:, 4:]
        return np.sqrt(
            ((se3.apply(qj.align_points(found, truth).pose, found) - truth) ** 2)
            .sum(1)
            .mean()
        )

    # The garage is 260 m wide, and its sound edges have residuals of about 0.01.
    assert error(loss="cauchy", loss_scale=0.02) < 0.5
    assert error(max_iterations=3) > 20


@pytest.mark.slow
@pytest.mark.parametrize("gain", [1, 1e-4])
def test_the_truncated_loss_finds_its_scale_and_the_false_edges(spoilt, gain):
    graph, is_true = spoilt
    graph = replace(graph, information=gain * graph.information)
    solution, wanted = (
        posegraph.solve(graph, loss="truncated"),
        posegraph.solve(with_edges(graph, is_true)),
    )
    assert solution.converged
    close(solution.weights, is_true, 0)
    close(se3.difference(solution.poses, wanted.poses), 0, 1e-6)
    scale = solution.loss_scale
    assert solution.cost == pytest.approx(wanted.cost + (~is_true).sum() * scale**2 / 2)
    found = posegraph.cost(graph, solution.poses, loss="truncated", loss_scale=scale)
    assert found == pytest.approx(solution.cost)
    kept = posegraph.covariance(graph, wanted.poses, [5], weights=solution.weights)
    close(
        kept * gain,
        posegraph.covariance(with_edges(graph, is_true), wanted.poses, [5]) * gain,
    )
    with pytest.raises(ValueError, match="needs a `loss_scale`"):
        posegraph.cost(graph, loss="truncated")


@pytest.mark.long
@pytest.mark.parametrize("name", ["kitti_00_alpha_0.00", "parking-garage"])
@pytest.mark.default_compiler
def test_the_truncated_loss_on_recorded_graphs(data, name):
    graph = qj.io.read_g2o(data / "g2o" / f"{name}.g2o")
    if name == "parking-garage":
        graph, is_true = with_false_closures(graph, 0.5)
    else:
        is_true = true_edges(graph, data / "g2o" / f"{name}_GT_LC.txt")
    false_kept, true_lost, distance, *_ = examined(graph, is_true)
    assert (false_kept, true_lost) == (0, 0)
    assert distance < 1e-3
