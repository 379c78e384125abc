import bz2
import gzip
import re

import numpy as np
import pytest

from quatjax import io, kinematics

from arm import robot_of
from processes import run
from urdfs import CRANE, joint, urdf

ROBOT = robot_of(CRANE)
DECLARATION = '<?xml version="1.0" encoding="{}"?>\n'.format
SIMULATORS = """
<transmission><joint name="luff"><interface/></joint></transmission>
<gazebo><joint name="extra" type="ball"/><sensor:camera file="$(find x)/y"/></gazebo>
<ros2_control><joint name="slew"/><link name="arm"/></ros2_control>
<drake:joint name="planar"/><![CDATA[ <!-- ]]>
</robot>"""


def hinge(inside, kind="revolute"):
    return urdf("a b", joint("j", "a", "b", kind, inside))


def test_names_and_limits_are_in_the_order_of_the_file():
    assert " ".join(ROBOT.links) == "tip arm base camera boom jib hook finger post wheel"
    assert ROBOT.parents == (7, 8, -1, 1, 1, 4, 5, 6, 2, 2)
    assert ROBOT.joints == ("reach", "slew", "luff", "pan", "spare")
    assert ROBOT.lower.tolist() == [0, -np.inf, -1, -np.inf, -np.inf]
    assert ROBOT.upper.tolist() == [0.5, np.inf, 2, np.inf, np.inf]


@pytest.mark.parametrize(
    ("kind", "inside", "wanted"),
    [
        ("continuous", '<limit lower="-1" upper="1"/>', (-np.inf, np.inf)),
        ("revolute", '<limit effort="1"/>', (0, 0)),
        ("revolute", "", (-np.inf, np.inf)),
        ("prismatic", '<limit lower="1" upper="-1"/>', (-np.inf, np.inf)),
        ("prismatic", '<limit lower=" -inf" upper="1,5"/>', (-np.inf, 1.5)),
    ],
)
def test_limits(kind, inside, wanted):
    robot = robot_of(hinge(inside, kind))
    assert (*robot.lower, *robot.upper) == wanted


@pytest.mark.parametrize(
    "content",
    [
        CRANE.replace("\n", "\r\n").encode("utf-8-sig"),
        (DECLARATION("UTF-16") + CRANE).encode("utf-16"),
        (DECLARATION("ISO-8859-1") + "<!-- 90° -->" + CRANE).encode("latin-1"),
        "\n<!-- ---- title ---- -->\n" + DECLARATION("utf-8") + CRANE,
        "<!DOCTYPE robot>" + CRANE,
        CRANE.replace("<robot", '<robot xmlns="urn:urdf" xmlns:xacro="urn:xacro"'),
        CRANE.replace("</robot>", SIMULATORS),
        CRANE.replace("</robot>", "<!-- <xacro:old a='${b}'/> --></robot>"),
        CRANE.replace('"0 3 4"', '"\t0,  6e1\n+80. "').replace('"-1"', '"−1"'),
        re.sub('(type="fixed">)', r'\1<mimic joint="none"/><limit lower="x"/>', CRANE),
        gzip.compress(CRANE.encode()),
        bz2.compress(CRANE.encode()),
    ],
    ids=range(12),
)
def test_forms_that_read_the_same(file, content):
    assert io.read_urdf(file(content)) == ROBOT


def test_a_mimic_of_a_fixed_joint_stays_at_its_offset():
    mimic = '<mimic joint="j" multiplier="3" offset="2"/>'
    joints = joint("j", "a", "b", "fixed"), joint("k", "b", "c", "prismatic", mimic)
    robot = robot_of(urdf("a b c", *joints))
    assert kinematics.link_poses(robot, [], "c").tolist() == [1, 0, 0, 0, 2, 0, 0]


def mimics(*sources):
    inside = (f'<mimic joint="{x}"/>' for x in sources)
    return urdf("a b c", *map(joint, "jk", "ab", "bc", ["revolute"] * 2, inside))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "1: the file is empty"),
        (CRANE[: CRANE.index("</joint>")], "11: the file ends early, inside <joint>"),
        ("<robot>\n<link></robot>", "2: the XML is broken: mismatched tag"),
        ("<sdf/>", "1: .*got <sdf>: this is SDF"),
        (urdf(""), "1: the robot has no <link>"),
        (urdf("a", "<link/>"), "3: a <link> has no `name`"),
        (urdf("a a"), "3: duplicate link 'a': line 2"),
        (urdf("a b c", joint("j", "a", "b"), joint("j", "a", "c")), "6: duplicate joint"),
        (urdf("a b"), "3: links 'a' and 'b' are both roots"),
        (urdf("a", joint("j", "world", "a")), "3: the parent .* missing link, 'world'"),
        (urdf("a", joint("j", "a", "b")), "3: the child of joint 'j' is a missing link"),
        (urdf("a", '<joint name="j" type="fixed"/>'), "3: joint 'j' has no <parent>"),
        (urdf("a b", joint("j", "a", "b"), joint("k", "a", "b")), "5: .*'k' closes a loop"),
        (urdf("a b", joint("j", "a", "b"), joint("k", "b", "a")), "[45]: .*closes a loop"),
        (urdf("a b", joint("j", "b", "b")), "4: joint 'j' closes a loop"),
        (hinge("", "floating"), "4: joint 'j' is of type 'floating'.*compose"),
        (hinge("", "planar"), "4: joint 'j' is of type 'planar'"),
        (hinge("", ""), "4: joint 'j' has no type"),
        (hinge('\n<axis xyz="0 0 0"/>'), "5: joint 'j' moves, but its axis is zero"),
        (hinge('<origin xyz="1 2"/>'), "4: .*3 finite numbers in `xyz`.*got '1 2'"),
        (hinge('<origin rpy="0 nan 0"/>'), "4: .*3 finite numbers in `rpy`"),
        (hinge('<origin xyz="0 1e999 0"/>'), "4: .*3 finite numbers"),
        (hinge('<limit lower="nan"/>'), "4: .*a finite number in `lower`"),
        (mimics("k", "x"), "6: joint 'k' mimics a missing joint, 'x'"),
        (mimics("k", "j"), "6: joint 'k' mimics itself"),
        (urdf("a", '<xacro:include filename="b"/>'), "3: .*unexpanded xacro.*include"),
        (hinge('<origin rpy="0 0 ${pi/2}"/>'), "4: .*unexpanded xacro.*pi/2"),
        (urdf("$(arg)"), "2: .*unexpanded xacro"),
        ('<!DOCTYPE robot [<!ENTITY n "a">]>' + urdf("&n;"), "1: .*entity 'n'"),
        (urdf("&n;"), "2: .*undefined entity"),
        ("0.5 1 2 3 0 0 0 1", "1: this is a trajectory.*io.read_trajectory"),
    ],
    ids=lambda x: x[:20],
)
def test_errors_name_the_line_and_the_cause(read, text, message):
    with pytest.raises(io.FormatError, match=rf"data\.txt:{message}"):
        read(text, io.read_urdf)


def test_an_entity_is_not_fetched(read, tmp_path):
    (other := tmp_path / "other.xml").write_text('<link name="b"/>', "utf-8")
    start = f'<!DOCTYPE robot [<!ENTITY other SYSTEM "{other}">]>'
    with pytest.raises(io.FormatError, match="entities are not expanded"):
        read(start + urdf("", "&other;"), io.read_urdf)


def test_the_limit_on_elements(read, monkeypatch):
    monkeypatch.setattr(io._xml, "MOST_ELEMENTS", 5)
    with pytest.raises(io.FormatError, match=r":6: .*limit of 5 elements"):
        read(CRANE, io.read_urdf)


@pytest.mark.parametrize("reader", [io.read_trajectory, io.read_g2o, io.read_bal])
def test_another_reader_points_here(read, reader):
    with pytest.raises(io.FormatError, match=r"a robot's URDF.*io\.read_urdf"):
        read(CRANE, reader)


def test_files_need_no_jax(tmp_path):
    (tmp_path / "crane.urdf").write_text(CRANE, "utf-8")
    (tmp_path / "images.txt").write_text("1 0 1 0 0  1 2 3  1 a.jpg", "utf-8")
    result = run(
        f"""
import os, sys
sys.modules["jax"] = None
os.chdir({str(tmp_path)!r})
from quatjax import io
pose = [[0, 0, 1, 0, 1, 2, 3]]
assert len(io.read_urdf("crane.urdf").joints) == 5
assert io.read_colmap(".").poses[0, 4:].tolist() == [-1, 2, 3]
for form in ("tum", "kitti", "euroc"):
    io.write_trajectory("run", io.Trajectory([1], pose), form)
    assert io.read_trajectory("run", form).poses.tolist() == pose
io.write_bal("bal", io.Bundle(pose, [[5, 0, 0]], [[1, 2, 3]], [[0, 0]], [[5, 6]]))
assert abs(io.read_bal("bal").cameras - pose).max() < 1e-15

del sys.modules["jax"]
import jax
assert jax.tree.leaves(io.read_urdf("crane.urdf")) == []
"""
    )
    assert result.returncode == 0, result.stderr
