import copy
import dataclasses
import pickle

import jax
import numpy as np
import pytest

import quatjax as qj

from arm import robot_of
from assertions import close
from urdfs import CRANE

ROBOT = robot_of(CRANE)


def test_it_is_a_value():
    assert {ROBOT: 1}[robot_of(CRANE)]
    assert robot_of(CRANE.replace("0 0 0.4", "0 0 0.5")) != ROBOT
    assert repr(ROBOT) == "<Robot 'made up': 10 links, 5 joints>"
    with pytest.raises(dataclasses.FrozenInstanceError):
        ROBOT.joints = ()
    ROBOT.upper[0] = 9
    assert ROBOT.upper[0] == 0.5


def test_it_is_stored_under_its_public_name():
    stored = pickle.dumps(ROBOT, 0)
    assert b"cquatjax.kinematics\nRobot" in stored
    for found in (pickle.loads(stored), copy.deepcopy(ROBOT)):
        assert (found, found.links, found.parents) == (ROBOT, ROBOT.links, ROBOT.parents)


def test_the_stored_text_keeps_its_meaning():
    robot = object.__new__(qj.kinematics.Robot)
    robot.__setstate__(
        '["r",[["a",-1,[1,0,0,0],[0,0,0],"fixed",[0,0,0],-1,0],'
        '["b",0,[0,1,0,0],[1,2,3],"slides",[0,0,1],0,2]],[["j",-1,Infinity]]]'
    )
    assert (robot.links, robot.joints, robot.upper) == (("a", "b"), ("j",), [np.inf])
    close(qj.kinematics.link_poses(robot, [0.5], "b"), [0, 1, 0, 0, 1, 2, 4])


def test_an_exported_program_may_take_one():
    program = jax.export.export(jax.jit(lambda robot, x: x + len(robot.joints)))(ROBOT, 1.0)
    assert jax.export.deserialize(program.serialize()).call(ROBOT, 1.0) == 6
