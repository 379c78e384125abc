"""The conversions in docs/migrating.md, run on the peers where pip can install them."""

import importlib
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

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


def from_the_page(function):
    page = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text("utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.S)
    names = {"qj": qj}
    exec(next(x for x in blocks if f"def {function}(" in x), names)
    return names[function]


def aligned_by_svd(x, y, w, estimate_scale):
    """PyTorch3D's formula: centre by w, scale the rows by w, and solve `s x R + T = y`."""
    x_mean, y_mean = np.average(x, 0, w), np.average(y, 0, w)
    x, y = w[:, None] * (x - x_mean), w[:, None] * (y - y_mean)
    u, values, vt = np.linalg.svd(x.T @ y)
    signs = np.array([1, 1, np.linalg.det(u @ vt)])
    r, s = u * signs @ vt, values @ signs / (x**2).sum() if estimate_scale else 1
    return r, y_mean - s * x_mean @ r, s


@pytest.mark.parametrize("scale", [False, True])
def test_pytorch3ds_alignment(rng, scale):
    target = 2 * qj.se3.apply(qj.se3.exp(A), POINTS) + rng.normal(size=(5, 3))
    arguments = POINTS, np.array(target), rng.uniform(0.1, 2, 5), scale
    close(from_the_page("as_pytorch3d_aligns")(*arguments), aligned_by_svd(*arguments))
    mask = np.array([2.0, 2, 0, 2, 2])
    pose, s = qj.align_points(POINTS, target, mask, scale=scale)
    ours = qj.to_matrix(pose[:4]).T, pose[4:], s
    close(ours, aligned_by_svd(POINTS, np.array(target), mask, scale))


def test_six_numbers_that_span_no_plane_give_a_rotation():
    to_matrix = peer("quatjax.torch.pytorch3d").rotation_6d_to_matrix
    close(array(to_matrix(tensor(np.zeros(6)))), np.eye(3))
    m = array(to_matrix(tensor([0.0, 3, 4, 0, 6, 8])))
    close((m[0], m @ m.T, np.linalg.det(m)), ([0, 0.6, 0.8], np.eye(3), 1))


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


def test_gtsams_preintegrated_covariance():
    gtsam, dt = peer("gtsam"), 1 / 400
    gyro, accel = np.tile([0.3, -0.8, 1.1], (400, 1)), np.tile([1.0, 2, 9], (400, 1))
    motion = qj.kinematics.preintegrate(gyro, accel, dt, gyro_noise=0.1, accel_noise=0.2)
    settings = gtsam.PreintegrationParams.MakeSharedU(9.81)
    settings.setGyroscopeCovariance(0.1**2 * np.eye(3))
    settings.setAccelerometerCovariance(0.2**2 * np.eye(3))
    settings.setIntegrationCovariance(np.zeros((3, 3)))

    def theirs(kind):
        found = getattr(gtsam, f"PreintegratedImuMeasurements{kind}")(settings)
        for force, rate in zip(accel, gyro, strict=True):
            found.integrateMeasurement(force, rate, dt)
        return found

    def error(covariance):
        deviations = np.sqrt(np.diag(motion.covariance))
        return abs(
            (covariance - motion.covariance) / np.outer(deviations, deviations)
        ).max()

    k, r = [3, 4, 5, 0, 1, 2, 6, 7, 8], qj.to_matrix(motion.rotation)
    plain, a = theirs(""), block_diag(r, np.eye(3), r)
    assert error(from_the_page("from_gtsam")(plain.preintMeasCov(), motion)) < 0.01
    assert error(plain.preintMeasCov()[k][:, k]) > 0.1
    others = [theirs(kind).preintMeasCov() for kind in ("Manifold", "LieGroup")]
    for in_last_frame in (plain.residualCovariance(), *others):
        assert error(a @ in_last_frame[k][:, k] @ a.T) < 0.01


def test_gtsam_takes_toros_information_for_a_covariance(tmp_path):
    (path := tmp_path / "pair.graph").write_text("EDGE2 0 1 1 0 0 4 0 9 16 0 0\n", "utf-8")
    factors, _ = peer("gtsam").load2D(str(path))
    ours = qj.io.read_g2o(path).information[0].diagonal()[[0, 1, 5]]
    close(factors.at(0).noiseModel().sigmas() ** 2, ours)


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
