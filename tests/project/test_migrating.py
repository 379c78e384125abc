"""The rows of docs/migrating.md on PyPose, kornia, GTSAM and Ceres, run on those peers."""

import importlib
import warnings

import numpy as np
import pytest

import quatjax as qj
from quatjax.least_squares import Term, cost, covariance

from assertions import close, same_rotation
from samples import Q, X, Y

pytestmark = pytest.mark.docs
A, B = np.r_[X, 2 * Y], np.r_[-Y, X]  # twists
ROTATION_FIRST = np.roll(range(6), 3)
POINTS = np.random.default_rng(0).normal(size=(5, 3))


def peer(name):
    with warnings.catch_warnings(action="ignore"):
        return importlib.import_module(name)


def tensor(x):
    return peer("torch").tensor(np.array(x))


def array(x):
    return x.detach().numpy()


def robust_cost(loss, length, scale):
    term = Term(lambda x: x, [("x", [0])], loss=loss, loss_scale=scale)
    return cost([term], {"x": [[length]]})


def test_pypose():
    pp = peer("pypose")

    def ours(x):
        return x[..., [6, 3, 4, 5, 0, 1, 2, 7][: x.shape[-1]]]

    turn = pp.so3(tensor(X)).Exp()
    close(qj.from_xyzw(array(turn.tensor())), qj.from_rotvec(X))
    close(array(turn.Log().tensor()), X)
    close(array(turn.matrix()), qj.to_matrix(qj.from_rotvec(X)))
    same_rotation(
        qj.from_xyzw(array(pp.mat2SO3(turn.matrix()).tensor())), qj.from_rotvec(X)
    )
    close(qj.from_xyzw(array(pp.euler2SO3(tensor(X)).tensor())), qj.from_euler(X, "xyz"))
    close(array(turn.euler()), qj.to_euler(qj.from_rotvec(X), "xyz"))
    close(array(pp.so3(tensor(X)).Jr()), qj.rotvec_jacobian(X))
    for algebra, group, a, b in (
        (pp.se3, qj.se3, A, B),
        (pp.sim3, qj.sim3, np.r_[A, 0.4], np.r_[B, -0.2]),
    ):
        step, x, element = algebra(tensor(b)), algebra(tensor(a)).Exp(), group.exp(a)
        close(ours(array(x.tensor())), element)
        close(array(x.Log().tensor()), a)
        close(ours(array(x.Inv().tensor())), group.inverse(element))
        close(array(x.Act(tensor(Y))), group.apply(element, Y))
        close(ours(array((x * step.Exp()).tensor())), group.retract(element, b))
        close(ours(array(x.Retr(step).tensor())), group.compose(group.exp(b), element))
        close(array(x.Adj(step).tensor()), group.adjoint(element) @ b)
    moved = qj.se3.apply(qj.se3.exp(A), POINTS)
    fit = ours(array(pp.svdtf(tensor(POINTS), tensor(moved)).tensor()))
    close(qj.se3.difference(fit, qj.align_points(POINTS, moved).pose), 0)

    # The gradient of an element is per step on the left, and padded with a zero.
    x = pp.Parameter(pp.se3(tensor(A)).Exp())
    x.Act(tensor(Y))[0].backward()
    place = np.asarray(qj.se3.apply(qj.se3.exp(A), Y))
    close(array(x.grad), np.r_[1, 0, 0, np.cross(place, [1, 0, 0]), 0])


def test_kornia():
    geometry = peer("kornia.geometry")
    to, groups, q = geometry.conversions, geometry.liegroup, qj.from_rotvec(X)
    close(array(to.axis_angle_to_quaternion(tensor(X))), q)
    close(array(to.quaternion_to_axis_angle(tensor(-q))), X)
    close(array(to.quaternion_to_rotation_matrix(tensor(Q))), qj.to_matrix(Q))
    close(array(to.quaternion_log_to_exp(tensor(X))), qj.exp(X))
    close(array(to.quaternion_exp_to_log(tensor(-q))), qj.log(-q, shortest=False))
    close([x.item() for x in to.quaternion_from_euler(*tensor(X))], qj.from_euler(X, "xyz"))
    close([x.item() for x in to.euler_from_quaternion(*tensor(q))], qj.to_euler(q, "xyz"))
    matrix = qj.to_matrix(qj.from_rotvec([-3, 0, 0]))
    close(array(to.rotation_matrix_to_quaternion(tensor(matrix))), -qj.from_matrix(matrix))
    flat = qj.se2.to_matrix(qj.se2.from_parts(np.pi / 6, [0, 0]))[:2, :2]
    close(array(to.angle_to_rotation_matrix(tensor(30.0))), flat.T, 1e-7)
    close(array(groups.So3.right_jacobian(tensor(X))), qj.rotvec_jacobian(X))
    for theirs, group, a, b in ((groups.Se3, qj.se3, A, B), (groups.Se2, qj.se2, X, Y)):
        x, element = theirs.exp(tensor(a)), group.exp(a)
        close(array(x.log()), a)
        close(array(x.inverse().matrix()), group.to_matrix(group.inverse(element)))
        both = (x * theirs.exp(tensor(b))).matrix()
        close(array(both), group.to_matrix(group.retract(element, b)))


def test_gtsam():
    gtsam = peer("gtsam")
    turn, q = gtsam.Rot3.Expmap(X), qj.from_rotvec(X)
    close(gtsam.Rot3.Logmap(gtsam.Rot3.Quaternion(*np.array(q))), X)
    close(turn.toQuaternion().coeffs(), qj.to_xyzw(q))
    close(gtsam.Rot3.RzRyRx(*X).matrix(), qj.to_matrix(qj.from_euler(X, "xyz")))
    close(gtsam.Rot3.Ypr(*X).matrix(), qj.to_matrix(qj.from_euler(X, "ZYX")))
    close(turn.rpy(), qj.to_euler(q, "xyz"))
    close(gtsam.Rot3.ExpmapDerivative(X), qj.rotvec_jacobian(X))
    x, y = (gtsam.Pose3.Expmap(twist[ROTATION_FIRST]) for twist in (A, B))
    a, b = qj.se3.exp(np.array([A, B]))
    close(x.retract(B[ROTATION_FIRST]).matrix(), qj.se3.to_matrix(qj.se3.retract(a, B)))
    close(x.localCoordinates(y)[ROTATION_FIRST], qj.se3.difference(a, b))
    close(x.between(y).matrix(), qj.se3.to_matrix(qj.se3.compose(qj.se3.inverse(a), b)))
    close(x.transformFrom(Y), qj.se3.apply(a, Y))
    close(x.AdjointMap()[ROTATION_FIRST][:, ROTATION_FIRST], qj.se3.adjoint(a))
    close(gtsam.Pose2.Expmap(X).matrix(), qj.se2.to_matrix(qj.se2.exp(X)))
    scaled, similarity = (
        gtsam.Similarity3(turn, Y, 2.5),
        qj.sim3.from_parts(q, 2.5 * Y, 2.5),
    )
    close(scaled.transformFrom(X), qj.sim3.apply(similarity, X))
    close(scaled.matrix() * 2.5, qj.sim3.to_matrix(similarity))
    for name in ("Huber", "Cauchy"):
        theirs = getattr(gtsam.noiseModel.mEstimator, name)(2.0)
        close(robust_cost(name.lower(), 3.0, 2), theirs.loss(3.0))


def test_ceres():
    ceres = peer("pyceres")
    for name in ("Huber", "Cauchy"):
        problem, x = ceres.Problem(), np.array([3.0])
        prior = ceres.factors.NormalPrior(np.zeros(1), np.eye(1))
        problem.add_residual_block(prior, getattr(ceres, f"{name}Loss")(2.0), [x])
        summary = ceres.SolverSummary()
        ceres.solve(ceres.SolverOptions({"max_num_iterations": 0}), problem, summary)
        close(robust_cost(name.lower(), 3.0, 2), summary.initial_cost)

    # A step is half a rotation vector, in the spatial frame.
    deviations, q = np.array([0.1, 0.2, 0.3, 0.4]), Q.copy()
    problem = ceres.Problem()
    problem.add_residual_block(
        ceres.factors.NormalPrior(Q, np.diag(deviations**2)), None, [q]
    )
    problem.set_manifold(q, ceres.QuaternionManifold())
    theirs = ceres.Covariance(ceres.CovarianceOptions())
    assert theirs.compute([(q, q)], problem)
    term = Term(lambda turn: (turn.wxyz - Q) / deviations, [("q", [0])])
    (ours,), r = covariance([term], {"q": qj.Rotation(Q[None])}, "q"), qj.to_matrix(Q)
    close(ours, 4 * r.T @ theirs.get_covariance_block_tangent_space(q, q, problem) @ r)
