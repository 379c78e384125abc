"""Orientation over time, inertial sensors, trees of joints, and robots.

Rates are in full radians per unit of time. In the `"body"` frame they are what a
gyroscope measures; in the `"spatial"` frame they are along the fixed axes.
"""

from quatjax._api.pickle_paths import publish as _publish
from quatjax.kinematics._inertial import Preintegration, preintegrate, propagate
from quatjax.kinematics._links import link_jacobian, link_poses
from quatjax.kinematics._rates import (
    angular_acceleration,
    angular_velocity,
    derivative,
    integrate,
    velocities,
)
from quatjax.kinematics._robot import Robot
from quatjax.kinematics._trees import forward, relative

__all__ = [
    "Preintegration",
    "Robot",
    "angular_acceleration",
    "angular_velocity",
    "derivative",
    "forward",
    "integrate",
    "link_jacobian",
    "link_poses",
    "preintegrate",
    "propagate",
    "relative",
    "velocities",
]
_publish(__name__)
