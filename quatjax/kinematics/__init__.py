"""Orientation over time, inertial sensors, and orientation along a tree of joints.

Rates are in full radians per unit of time. In the `"body"` frame they are what a
gyroscope measures; in the `"spatial"` frame they are along the fixed axes.
"""

from quatjax._api.pickle_paths import publish as _publish
from quatjax.kinematics._inertial import Preintegration, preintegrate, propagate
from quatjax.kinematics._rates import (
    angular_acceleration,
    angular_velocity,
    derivative,
    integrate,
    velocities,
)
from quatjax.kinematics._trees import forward, relative

__all__ = [
    "Preintegration",
    "angular_acceleration",
    "angular_velocity",
    "derivative",
    "forward",
    "integrate",
    "preintegrate",
    "propagate",
    "relative",
    "velocities",
]
_publish(__name__)
