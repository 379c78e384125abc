import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from quatjax import io

from assertions import close, same_rotation
from files import EUROC, EUROC_HEADER, FORMS, KITTI, POSES, TUM, poses


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("text", [TUM, EUROC, KITTI], ids=["tum", "euroc", "kitti"])
def test_trajectories_in_every_form(text, form, file):
    times, poses = io.read_trajectory(file(FORMS[form](text)))
    close(poses, POSES, 1e-15)
    assert (
        times is None
        if text == KITTI
        else times.tolist() == [1305031098.25, 1305031098.25, 1305031099.5]
    )


@pytest.mark.long
def test_real_stamps_that_do_not_increase_are_kept(data):
    times, _ = io.read_trajectory(data / "trajectories" / "V102.txt")
    assert (len(times), (np.diff(times) <= 0).sum()) == (807, 4)


def test_rounded_rotations_are_made_exact(file):
    for text in ("0.0 0 0 0 0 0 0.7071 0.7071", "0 -1.0001 0 0 0.9999 0 0 0 0 0 1 0"):
        same_rotation(
            io.read_trajectory(file(text)).poses[0, :4], np.sqrt([0.5, 0, 0, 0.5]), 1e-15
        )


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (TUM + "1 2 3", 4, "needs 8 fields, got 3"),
        ("1 2 3\n" + TUM, 1, "got 3"),
        ("x" + TUM, 1, "finite number"),
        (TUM + "5 1 2 3 0 0 0 0", 4, "quaternion is zero"),
        (KITTI + "-1 0 0 0 0 1 0 0 0 0 1 0", 4, "not a rotation"),
        (EUROC_HEADER + TUM, 2, "not in the unit that the header names.*format="),
        (EUROC.replace(" ", ",").replace(".", ","), 1, "separator in a number"),
        (
            EUROC_HEADER + '"1,305,031,098,250,000,000",1,2,3,1,0,0,0',
            2,
            "separator in a number",
        ),
        ("1305031098250000 1 2 3 0 0 0 1", 1, "unit .* is unclear"),
    ],
)
def test_broken_or_ambiguous_trajectories(text, line, cause, file):
    with pytest.raises(io.FormatError, match=rf"data\.txt:{line}: .*{cause}"):
        io.read_trajectory(file(text))


def test_a_format_overrules_the_evidence(file):
    close(io.read_trajectory(file(EUROC.replace(" 7", "")), "euroc").poses, POSES, 0)
    close(io.read_trajectory(file(EUROC_HEADER + TUM), "tum").poses, POSES, 0)


@given(
    poses,
    st.sampled_from([0, 12.5, 1403715524.922140001]),
    arrays(int, 4, elements=st.integers(0, 10**6)),
    st.sampled_from(["tum", "euroc", "kitti"]),
)
def test_trajectories_read_back(tmp_path, poses, start, ticks, form):
    times = start + ticks * 1.234567e-3
    io.write_trajectory(tmp_path / "run.txt", io.Trajectory(times, poses), form)
    found = io.read_trajectory(tmp_path / "run.txt")
    close(found.poses[:, 4:], poses[:, 4:], 0)
    same_rotation(found.poses[:, :4], poses[:, :4], 2e-15 if form == "kitti" else 0)
    if form != "kitti":
        close(found.times, times, 1e-9)
