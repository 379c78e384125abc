"""The examples, run to their end. Those on real recordings meet published figures."""

import ipaddress
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import quatjax as qj

import inertial
import inertial_fusion
from assertions import close

pytestmark = [pytest.mark.long, pytest.mark.default_compiler]


def figures(output, label):
    """The decimal numbers on the first line that holds `label`."""
    line = next(line for line in output.splitlines() if label in line)
    return [float(x) for x in re.findall(r"-?\d+\.\d+", line)]


def test_adam_and_the_solver_agree_on_the_made_up_graph(run, tmp_path):
    solved = run(
        "pose_graph",
        "--solver",
        "lm",
        "--output",
        tmp_path / "out.g2o",
        "--plot",
        tmp_path / "out.png",
    )
    (best,) = figures(solved, "after")
    assert figures(run("pose_graph"), "after") == pytest.approx([best], rel=1e-3)
    assert qj.posegraph.cost(qj.io.read_g2o(tmp_path / "out.g2o")) == pytest.approx(
        best, rel=1e-4
    )
    assert (tmp_path / "out.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("name", "most"), [("parking-garage", 0.66), ("smallGrid3D", 517.93)]
)
def test_adam_on_benchmark_graphs(run, data, name, most):
    assert figures(run("pose_graph", data / "g2o" / f"{name}.g2o"), "after")[0] <= most


def test_rotation_regression(run):
    output = run("rotation_regression", "--steps", 2000)
    mean, _, worst = figures(output, "6d")
    assert mean <= 0.49
    assert worst <= 2
    assert figures(output, "quaternion")[2] > 90


def test_torch_regression(run):
    pytest.importorskip("torch")
    mean, _, worst = figures(run("torch_regression", "--steps", 1500), "mean")
    assert mean <= 0.49
    assert worst <= 2


@pytest.mark.parametrize("scan", [False, True])
def test_torch_registration(run, scan, request):
    pytest.importorskip("torch")
    files = [request.getfixturevalue("data") / "scans/ycb_power_drill.obj"] if scan else []
    output = run("torch_registration", *files)
    assert figures(output, "rotation")[0] < 0.1
    assert figures(output, "translation")[0] < 0.002


def test_object_pose_learns_the_made_up_shape(run):
    assert figures(run("object_pose", "--steps", 200), "mean")[0] < 20  # chance is 126°


def test_a_fisher_head_is_unsure_about_the_axis_of_a_vase(run, tmp_path):
    options = "--shape", "vase", "--representation", "fisher", "--steps", 250
    output = run("object_pose", *options, "--plot", tmp_path / "out.png")
    widest, *others = figures(output, "principal axes")
    assert widest > 80  # a uniform turn has 104°
    assert max(others) < 15
    close(figures(output, "widest axis"), [0, 0, 1], 0.1)
    assert figures(output, "90% regions")[0] >= 85  # here the head is too cautious
    assert (tmp_path / "out.png").stat().st_size > 10_000


def test_a_continuous_symmetry_finds_the_axis_of_a_vase(run):
    output = run("object_pose", "--shape", "vase", "--symmetry", "Cinf")
    assert figures(output, "mean")[0] <= 2  # chance is 90°


def test_torch_body(run):
    pytest.importorskip("torch")
    output = run("torch_body", "--steps", 500)
    assert (
        np.array(figures(output, "after")) < np.array(figures(output, "before")) / 5
    ).all()


def test_torch_correspondences(run, tmp_path):
    pytest.importorskip("torch")
    output = run("torch_correspondences", "--steps", 80, "--plot", tmp_path / "weights.png")
    assert figures(output, "learnt")[0] < figures(output, "uniform")[0] / 5


def test_diffusion(run):
    output = run("diffusion")
    assert "24 of 24 modes" in output
    assert figures(output, "within 10°")[0] >= 95


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("flags", [[], ["--torch"]], ids=["jax", "torch"])
def test_inverse_kinematics(run, recorded, flags, request, tmp_path):
    if flags:
        pytest.importorskip("torch")
    files = [request.getfixturevalue("data") / "robots/panda.urdf"] if recorded else []
    output = run("inverse_kinematics", *files, *flags, "--plot", tmp_path / "out.png")
    assert figures(output, "reached")[0] >= 95
    assert 0 < np.linalg.norm(figures(output, "its target")) < np.inf
    assert (tmp_path / "out.png").stat().st_size > 10_000


@pytest.mark.parametrize("recorded", [False, True])
def test_skeleton(run, recorded, request, tmp_path):
    files = [request.getfixturevalue("data") / "mocap/131_01.bvh"] if recorded else []
    script = "inverse_kinematics" if recorded else "skeleton"  # which hands the file on
    output = run(script, *files, "--plot", tmp_path / "out.png")
    assert min(figures(output, "before")) > 5
    assert (np.array(figures(output, "after")) < [0.01, 0.1]).all()
    assert (tmp_path / "out.png").stat().st_size > 10_000


@pytest.mark.parametrize("recorded", [False, True])
def test_bundle_adjustment(run, recorded, request, tmp_path):
    files = (
        [request.getfixturevalue("data") / "bal/problem-49-7776-pre.txt"]
        if recorded
        else []
    )
    output = run("bundle_adjustment", *files, "--plot", tmp_path / "out.png")
    assert "(converged)" in output
    if recorded:
        assert figures(output, "before") == [850912.46]
        assert figures(output, "after") == pytest.approx([13344.28], rel=1e-5)
    else:  # half the noise's variance for each degree of freedom
        freedom = 2 * 2400 - 9 * 16 - 3 * 600 + 7
        assert figures(output, "after") == pytest.approx([freedom / 8], rel=0.1)
    assert (tmp_path / "out.png").stat().st_size > 10_000


def test_similarities_close_a_loop_that_poses_cannot(run):
    output = run("scale_drift")
    assert figures(output, "similarities")[0] < 0.6
    assert figures(output, "poses")[0] > 4


def test_gyro_calibration_on_a_simulation(run):
    close(figures(run("gyro_calibration"), "bias: 0"), [0.01, -0.03, 0.05], 3e-4)


def test_gyro_calibration_on_a_real_flight(run, data):
    output = run("gyro_calibration", data / "imu" / "imu0.csv", data / "imu" / "gt0.csv")
    close(figures(output, "bias"), [-0.002153, 0.020744, 0.075806], 1e-3)
    close(figures(output, "before"), 4.48, 0.01)
    assert figures(output, "after")[0] <= 0.09


def test_inertial_fusion_on_a_simulation(run, tmp_path):
    output = run("inertial_fusion", "--plot", tmp_path / "path.png")
    close(figures(output, "estimated"), [0.01, -0.03, 0.05], 1e-3)
    assert (
        np.array(figures(output, "fused")) * [1.5, 3] < figures(output, "measured")
    ).all()
    assert (tmp_path / "path.png").stat().st_size > 10_000


def test_inertial_fusion_on_a_real_flight_agrees_with_gtsam(run, data):
    pytest.importorskip("gtsam")
    output = run("inertial_fusion", data / "imu")
    columns = np.loadtxt(data / "imu" / "gt0.csv", delimiter=",", usecols=(11, 12, 13))
    close(figures(output, "published"), columns.mean(0), 1e-6)
    close(figures(output, "estimated"), figures(output, "published"), 1e-3)
    flight = inertial_fusion.recorded(data / "imu" / "imu0.csv", data / "imu" / "gt0.csv")
    found = qj.least_squares.solve(
        inertial_fusion.terms_of(flight), inertial_fusion.start_of(flight)
    )
    # GTSAM's step is of first order, so it comes nearer when each reading is cut up.
    for pieces, metres in ((1, 5e-3), (10, 5e-4)):
        positions, _ = inertial.gtsam_fusion(flight, pieces)
        close(found.variables["poses"].wxyz_xyz[:, 4:], positions, metres)


def test_keyframes(run):
    output = run("keyframes")
    assert (
        np.array(figures(output, "spline:")) * [2, 10] < figures(output, "SLERP:")
    ).all()


def test_learn_edge_weights(run):
    output = run("learn_edge_weights")
    assert figures(output, "after")[0] < figures(output, "before")[0] / 3
    assert figures(output, "wrong")[0] < figures(output, "sound")[0] / 10


def test_check_gradients_passes_our_own_map(run):
    assert "quatjax se3.exp: ok" in run("check_gradients", "--order", 1)


@pytest.mark.parametrize(
    ("truth", "estimate", "pairs", "error"),
    [
        ("freiburg1_xyz-groundtruth", "freiburg1_xyz-rgbdslam", 785, 0.0134701),
        ("KITTI_00_gt", "KITTI_00_ORB", 4541, 1.303450),
    ],
)
def test_trajectory_error(run, data, truth, estimate, pairs, error):
    output = run(
        "trajectory_error", *(data / "trajectories" / f"{x}.txt" for x in (truth, estimate))
    )
    assert f"{pairs} pairs" in output
    close(figures(output, "position"), error, 6e-7)


def host_is_loopback():
    try:
        found = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(
        ipaddress.ip_address(entry[4][0].partition("%")[0]).is_loopback for entry in found
    )


def test_two_processes_train_as_one_does():
    if not host_is_loopback():
        pytest.skip("Gloo uses the address of the host's name, which is not a loopback one")
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    script = Path(__file__).parents[2] / "examples" / "distributed_training.py"
    environment = {k: x for k, x in os.environ.items() if not k.lower().endswith("_proxy")}

    def start(*arguments):
        command = [sys.executable, script, "--steps", "100", *arguments]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)

    processes = [
        start("--processes", "2", "--process-id", k, "--coordinator", address) for k in "01"
    ]
    processes.append(start())
    try:
        together, _, alone = (process.communicate(timeout=240)[0] for process in processes)
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0, 0]
    assert "2 processes" in together
    assert figures(together, "mean") == pytest.approx(figures(alone, "mean"), rel=2e-3)
