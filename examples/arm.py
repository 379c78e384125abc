"""A seven-joint arm of this project's own, as URDF. It reaches about a metre."""

import tempfile
from pathlib import Path

import quatjax as qj

_JOINT = """
  <link name="{1}"/>
  <joint name="{2}" type="revolute">
    <parent link="{0}"/> <child link="{1}"/>
    <origin xyz="{3}"/> <axis xyz="{4}"/>
    <limit lower="{5}" upper="{6}" effort="50" velocity="2"/>
  </joint>"""
_JOINTS = [
    ("base", "turret", "shoulder_pan", "0 0 0.15", "0 0 1", -2.9, 2.9),
    ("turret", "shoulder", "shoulder_lift", "0.03 0 0.17", "0 1 0", -2.0, 2.0),
    ("shoulder", "upper_arm", "arm_roll", "0 0 0.2", "0 0 1", -2.9, 2.9),
    ("upper_arm", "elbow", "elbow_bend", "0.05 0 0.21", "0 1 0", -0.3, 2.6),
    ("elbow", "forearm", "forearm_roll", "-0.05 0 0.18", "0 0 1", -2.9, 2.9),
    ("forearm", "wrist", "wrist_bend", "0 0 0.19", "0 1 0", -2.1, 2.1),
    ("wrist", "flange", "wrist_roll", "0 0 0.08", "0 0 1", -3.0, 3.0),
]
URDF = f"""<robot name="arm">
  <link name="base"/>{"".join(_JOINT.format(*row) for row in _JOINTS)}
  <link name="hand"/>
  <joint name="mount" type="fixed">
    <parent link="flange"/> <child link="hand"/>
    <origin xyz="0 0 0.1" rpy="0 0 0.5"/>
  </joint>
</robot>
"""


def robot_of(text=URDF):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "robot.urdf")
        path.write_text(text, "utf-8")
        return qj.io.read_urdf(path)


def last_link(robot):
    """The link at the end of the longest chain, and of several the first in the file."""

    def depth(link):
        count = 0
        while (link := robot.parents[link]) >= 0:
            count += 1
        return count

    return robot.links[max(range(len(robot.links)), key=depth)]
