"""The examples' reader of motion captures."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import bvh
import inverse_kinematics
from assertions import close, same_rotation, wxyz

ARM = """HIERARCHY
ROOT Shoulder
{
  OFFSET 0 0 0
  CHANNELS 6 Xposition Yposition Zposition Zrotation Xrotation Yrotation
  JOINT Lower arm
  {
    OFFSET 0 3 0
    CHANNELS 3 Yrotation Xposition Xrotation
    End Site
    {
      OFFSET 0 2 0.5
    }
  }
}
MOTION
Frames: 2
Frame Time: .01
1 2 3 10 20 30 40 0.25 50
4 5 6 -400 0 90 0 0 1e1
"""
pytestmark = pytest.mark.usefixtures("jax_defaults")


@pytest.mark.long
@pytest.mark.parametrize(
    "data",
    [
        ARM.encode(),
        (ARM.replace("\n", "\r\n") + "\r\n").encode("utf-8-sig"),
        ARM.replace("Shoulder", "Épaule").encode("latin-1"),
        ARM.replace("Shoulder", "rig:Motion").encode("utf-16"),
        ARM.lower().replace(" ", "\t").replace(":\t", ":").encode(),
        (" ".join(ARM.splitlines()[:15]) + ARM[ARM.index("\nMOTION") :]).encode(),
    ],
    ids=["plain", "windows", "latin-1", "utf-16", "lower case", "one line"],
)
def test_channels_are_read_in_their_order(data, tmp_path):
    (tmp_path / "arm.bvh").write_bytes(data)
    parents, offsets, translations, rotations = bvh.read(tmp_path / "arm.bvh")
    assert parents == [-1, 0, 1]
    close(offsets, [[0, 0, 0], [0, 3, 0], [0, 2, 0.5]])
    close(translations[0], [[1, 2, 3], [0.25, 3, 0], [0, 2, 0.5]])
    shoulder = Rotation.from_euler("ZXY", [[10, 20, 30], [-400, 0, 90]], degrees=True)
    elbow = Rotation.from_euler("YX", [[40, 50], [0, 10]], degrees=True)
    wanted = np.stack([wxyz(shoulder), wxyz(elbow), wxyz(Rotation.identity(2))], 1)
    same_rotation(rotations, wanted, 1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (ARM, "", ":1: expected HIERARCHY, but the file ends"),
        ("HIERARCHY", "\0\1\2", ":1: expected HIERARCHY, got"),
        ("arm\n  {", "arm", ":7: expected {, got 'offset'"),
        ("0 3 0", "0 3", ":9: expected a finite number, got 'channels'"),
        ("CHANNELS 3", "CHANNELS -3", ":9: expected the number of channels"),
        ("3 Yrotation", "3 Wrotation", ":9: expected XPOSITION or .* got 'wrotation'"),
        ("}\nMOTION", "MOTION", ":15: expected CHANNELS or JOINT or END or }"),
        ("MOTION", "}\nMOTION", ":16: expected ROOT or MOTION"),
        ("Frames: 2", "Frames: 3", ":20: the header gives 3 frames, but the file holds 2"),
        (" 0.25", "", ":19: expected 9 numbers, one for each channel, got 8"),
        ("0.25", "nan", ":19: expected a finite number, got 'nan'"),
        ("0.25", "0,25", ":19: expected a finite number"),
        (ARM[ARM.index("Frames") :], "Frames: 0\nFrame Time: 1\n", ":18: .* no frame"),
        (ARM[ARM.index("End") :], "", ":10: .* but the file ends"),
    ],
    ids=range(14),
)
def test_a_malformed_file_gets_one_line(old, new, message, tmp_path):
    (tmp_path / "bad.bvh").write_text(ARM.replace(old, new), "utf-8")
    with pytest.raises(SystemExit, match=rf"^error: .*bad\.bvh{message}[^\n]*$"):
        inverse_kinematics.main([str(tmp_path / "bad.bvh")])


def test_more_frames_than_the_header_gives_and_a_keyword_in_a_name(tmp_path):
    text = ARM.replace("Frames: 2", "Frames: 1").replace("Lower arm", "Arm Offset")
    (tmp_path / "arm.bvh").write_text(text, "utf-8")
    with pytest.warns(UserWarning, match="gives 1 frames, but the file holds 2"):
        capture = bvh.read(tmp_path / "arm.bvh")
    assert capture.parents == [-1, 0, 1]
    close(capture.translations[:, 0], [[1, 2, 3], [4, 5, 6]])
