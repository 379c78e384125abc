import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.linalg import logm

import quatjax as qj
from quatjax import posegraph, se3

from assertions import close, difference_quotient


def test_cost_against_matrix_logarithms(graph):
    x, z = (
        np.asarray(se3.to_matrix(graph.poses)),
        np.asarray(se3.to_matrix(graph.measurements)),
    )
    squares = []
    for (i, j), measured, information in zip(
        graph.edges, z, graph.information, strict=True
    ):
        step = logm(np.linalg.inv(x[i] @ measured) @ x[j])
        r = np.r_[step[:3, 3], step[2, 1], step[0, 2], step[1, 0]]
        squares.append(r @ information @ r)
    s = np.array(squares)
    wanted = {
        None: s,
        "huber": np.where(s > 4, 4 * np.sqrt(s) - 4, s),
        "cauchy": 4 * np.log1p(s / 4),
    }
    for loss, terms in wanted.items():
        assert posegraph.cost(graph, loss=loss, loss_scale=2) == pytest.approx(
            terms.sum() / 2, rel=1e-10
        )


def test_fixed_poses_and_separate_parts(graph):
    count = len(graph.poses)
    rows = np.arange(2 * count + 1)
    double = posegraph.PoseGraph(
        rows,
        np.r_[graph.poses, graph.poses, graph.poses[3:4]],
        np.r_[graph.edges, graph.edges + count, [[2, 2]]],
        np.r_[graph.measurements, graph.measurements, graph.measurements[:1]],
        np.r_[graph.information, graph.information, graph.information[:1]],
        np.isin(rows, [5, 9]),
    )
    solution = posegraph.solve(double)
    unmoved = np.flatnonzero((solution.poses == double.poses).all(1))
    assert solution.converged
    assert unmoved.tolist() == [5, 9, count, 2 * count]
    close(solution.poses[count:-1], posegraph.solve(graph).poses, 1e-5)


def test_trusted_edges_get_no_loss(graph):
    trusted = np.ones(len(graph.edges), bool)
    for loss in ("cauchy", "truncated"):
        options = {"loss": loss, "loss_scale": 1e-3, "trusted": trusted}
        assert posegraph.cost(graph, **options) == pytest.approx(posegraph.cost(graph))
        solution = posegraph.solve(graph, **options)
        assert solution.cost == pytest.approx(posegraph.solve(graph).cost)
        close(solution.weights, 1, 0)


@pytest.mark.slow
def test_its_terms_are_symmetrised_and_clipped(graph, rng):
    information = graph.information + 0.3 * rng.normal(size=graph.information.shape)
    information[3] -= 4 * np.eye(6)
    values, vectors = np.linalg.eigh(information + information.mT)
    kept = vectors * np.maximum(values[:, None], 0) / 2 @ vectors.mT
    options = {"loss": "cauchy", "loss_scale": 2, "trusted": np.arange(len(kept)) < 9}

    def total(information):
        terms = posegraph.terms(replace(graph, information=information), "x", **options)
        return qj.least_squares.cost(terms, {"x": qj.Pose(graph.poses)})

    step = rng.normal(size=kept.shape)
    with pytest.warns(UserWarning, match="posegraph.terms: 1 of .* negative eigenvalues"):
        found = total(information), *jax.jvp(total, (information,), (step,))
    wanted = posegraph.cost(replace(graph, information=kept), **options)
    with warnings.catch_warnings(action="ignore"):
        slope = difference_quotient(lambda h: total(information + h * step))
    close(found, (wanted, wanted, slope), 1e-8)
