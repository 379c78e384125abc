"""Each example takes a few steps and reports. `test_whole_runs.py` checks the results."""

import re
from pathlib import Path

import numpy as np
import pytest

import quatjax as qj

import euroc
from assertions import close

EXAMPLES = Path(__file__).parents[2] / "examples"
OPTIONS = {
    "bundle_adjustment": "--plot out.png",
    "distributed_training": "--steps 2",
    "gyro_calibration": "",
    "inverse_kinematics": "--torch --targets 2 --starts 1 --steps 2 --plot out.png",
    "pose_graph": "--steps 2 --output out.g2o --plot out.png",
    "rotation_regression": "--steps 2",
    "skeleton": "--steps 2",
    "torch_body": "--steps 2",
    "torch_correspondences": "--steps 2",
    "torch_registration": "--rounds 2",
    "torch_regression": "--steps 2",
    "trajectory_error": "run.txt run.txt",
}
# Even the first step of these compiles for long.
LEFT_TO_WHOLE_RUNS = [
    "check_gradients",
    "diffusion",
    "inertial_fusion",
    "keyframes",
    "learn_edge_weights",
    "object_pose",
    "scale_drift",
]


def test_every_example_is_listed():
    scripts = [x for x in EXAMPLES.glob("*.py") if "def main(" in x.read_text("utf-8")]
    assert {x.stem for x in scripts} == {*OPTIONS, *LEFT_TO_WHOLE_RUNS}


@pytest.mark.parametrize("name", [*OPTIONS, *LEFT_TO_WHOLE_RUNS])
def test_help(name, run):
    if name.startswith("torch"):
        pytest.importorskip("torch")
    with pytest.raises(SystemExit, match="0"):
        run(name, "--help")


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_a_few_steps(name, run, rng, tmp_path, monkeypatch):
    if "torch" in name + OPTIONS[name]:
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    poses = qj.se3.exp(rng.normal(size=(9, 6)))
    qj.io.write_trajectory("run.txt", qj.io.Trajectory(np.arange(9.0), poses), "tum")
    output = run(name, *OPTIONS[name].split())
    assert re.search(r"\d\.\d", output)
    assert "nan" not in output.split()
    for file in re.findall(r"out\.\w+", OPTIONS[name]):
        assert Path(file).stat().st_size > 1000


@pytest.mark.parametrize("name", ["pose_graph", "object_pose", "bundle_adjustment"])
def test_a_malformed_file_gets_one_line(run, tmp_path, name):
    (tmp_path / "bad.txt").write_text("# title\nv 1 2 x 4 5\n", "utf-8")
    with pytest.raises(SystemExit, match=r"^error: .*bad\.txt:2: [^\n]*$"):
        run(name, tmp_path / "bad.txt")


@pytest.mark.parametrize(
    "row", ["2e9,0.5,1,-2", "2e9;0,5;1;-2", "2e9\t0.5\t1\t-2", '"2e9","0.5","1","-2"']
)
def test_readings_as_a_spreadsheet_saves_them(row, tmp_path):
    (path := tmp_path / "imu.csv").write_text(f"#t,x,y,z\n{row}\n,,,\n  \n", "utf-8")
    close(euroc.imu_readings(path, 3), ([2], [[0.5, 1, -2]]), 0)
