import dataclasses
import pickle

import numpy as np
import pytest
from scipy.linalg import logm

import quatjax as qj
from quatjax.least_squares import Term, between, cost, covariance, prior, solve

from assertions import close
from groups import for_each_group
from pose_graph import made_up_graph


@pytest.mark.slow
@for_each_group
def test_the_residuals_are_matrix_logarithms(group, rng):
    x, z = (group.exp([group.twist(rng, 0.7) for _ in range(2)]) for _ in range(2))
    root = rng.normal(size=(group.size, group.size))
    terms = [
        prior("x", [1], group.marker(z[:1]), root.T @ root),
        between("x", [1], [0], group.marker(z[1:]), root.T @ root),
    ]
    (a, b), (value, step) = (np.asarray(group.to_matrix(y)) for y in (x, z))
    errors = np.linalg.solve(value, b), np.linalg.solve(b @ step, a)
    wanted = sum(((root @ group.vee(logm(m))) ** 2).sum() / 2 for m in errors)
    assert cost(terms, {"x": group.marker(x)}) == pytest.approx(wanted, rel=1e-11)


@pytest.mark.slow
def test_rotations_and_plain_rows():
    quarter = qj.Rotation([[1, 0, 0, 1]])
    terms = [
        prior("q", [0], quarter, np.eye(3)),
        between("q", [0], [1], qj.Rotation([[1, 1, 0, 0]]), np.eye(3)),
        prior("x", [1], [[1, 2]], np.eye(2)),
        between("x", [0], [1], [[10, 20]], np.eye(2)),
    ]
    stored = pickle.dumps(terms)
    assert b"least_squares._" not in stored
    found = solve(
        pickle.loads(stored), {"q": qj.Rotation(qj.identity(2)), "x": np.zeros((2, 2))}
    )
    close(
        (found.variables["q"].wxyz[1], found.variables["x"]),
        (0.5, [[-9, -18], [1, 2]]),
        1e-8,
    )


def test_data_of_another_kind_is_named():
    poses = {"x": qj.Pose(qj.se3.identity(2))}
    with pytest.raises(
        TypeError, match=r"'x' is a Pose, so its `values` .* with 7 columns"
    ):
        cost([prior("x", [0], qj.se3.identity(1), np.eye(6))], poses)
    with pytest.raises(TypeError, match="`measurements` must be one too, got a Rotation"):
        cost([between("x", [0], [1], qj.Rotation(qj.identity(1)), np.eye(6))], poses)
    with pytest.raises(ValueError, match="must be 6×6, got 3×3"):
        cost([between("x", [0], [1], qj.Pose(qj.se3.identity(1)), np.eye(3))], poses)
    with pytest.raises(ValueError, match=r"prior: `values` must have 1 rows.* \(7,\)"):
        prior("x", [0], qj.Pose(qj.se3.identity()), np.eye(6))


def position_error(pose, place):
    return pose.wxyz_xyz[4:] - place


def sighting_error(pose, landmark, seen):
    return pose.inverse().apply(landmark) - seen


@pytest.mark.long
def test_a_graph_with_positions_and_landmarks_against_gtsam(rng):
    gtsam = pytest.importorskip("gtsam")
    graph, truth = made_up_graph(laps=3, per_lap=8, noise=0.01)
    roots, truth = rng.normal(size=graph.information.shape), np.asarray(truth)
    graph = dataclasses.replace(graph, information=100 * (roots @ roots.mT + np.eye(6)))
    located, landmarks = np.array([0, 5, 11, 22]), 5 * rng.normal(size=(4, 3))
    places = truth[located, 4:] + 0.05 * rng.normal(size=(4, 3))
    i, j = rng.integers(24, size=20), np.arange(20) % 4
    seen = np.array(
        qj.se3.apply(qj.se3.inverse(truth[i]), landmarks[j])
    ) + 0.02 * rng.normal(size=(20, 3))
    information = np.array([[400.0, 50, 0], [50, 300, 20], [0, 20, 100]])
    terms = [
        *qj.posegraph.terms(graph, "robot"),
        Term(position_error, [("robot", located)], (places,), information=information),
        Term(
            sighting_error, [("robot", i), ("marks", j)], (seen,), information=information
        ),
    ]
    result = solve(terms, {"robot": qj.Pose(graph.poses), "marks": np.zeros((4, 3))})

    def noise(matrix):
        return gtsam.noiseModel.Gaussian.Information(matrix)

    def sighting(local):
        def error(factor, values, jacobians):
            blocks = [np.zeros((3, 6), order="F"), np.zeros((3, 3), order="F")]
            pose, point = factor.keys()
            found = values.atPose3(pose).transformTo(values.atPoint3(point), *blocks)
            if jacobians is not None:
                jacobians[0], jacobians[1] = blocks
            return found - local

        return error

    swap = np.roll(range(6), 3)  # it has the rotation first
    at, steps = (
        list(map(gtsam.Pose3, np.array(qj.se3.to_matrix(x))))
        for x in (truth, graph.measurements)
    )
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for key, value in [*enumerate(at), *enumerate(landmarks, 100)]:
        values.insert(key, value)
    for (a, b), step, matrix in zip(graph.edges, steps, graph.information, strict=True):
        factors.add(gtsam.BetweenFactorPose3(a, b, step, noise(matrix[swap][:, swap])))
    for row, place in zip(located, places, strict=True):
        factors.add(gtsam.GPSFactor(row, place, noise(information)))
    for a, b, local in zip(i, j, seen, strict=True):
        factors.add(gtsam.CustomFactor(noise(information), [a, 100 + b], sighting(local)))
    options = gtsam.LevenbergMarquardtParams()
    options.setRelativeErrorTol(1e-13)
    options.setAbsoluteErrorTol(1e-13)
    best = gtsam.LevenbergMarquardtOptimizer(factors, values, options).optimize()

    assert result.cost == pytest.approx(factors.error(best), rel=1e-6)
    close(
        qj.se3.to_matrix(result.variables["robot"].wxyz_xyz),
        [best.atPose3(k).matrix() for k in range(24)],
        1e-4,
    )
    marginals = gtsam.Marginals(factors, best)
    for name, rows, first, order in (
        ("robot", [17, 2, 9], 0, swap),
        ("marks", [3, 0], 100, [0, 1, 2]),
    ):
        joint = marginals.jointMarginalCovariance(
            gtsam.KeyVector([first + k for k in rows])
        )
        wanted = np.array(
            [[joint.at(first + a, first + b)[order][:, order] for b in rows] for a in rows]
        )
        found = covariance(terms, result.variables, name, rows, joint=True)
        close(found, wanted.swapaxes(1, 2), 1e-3 * wanted.max())
