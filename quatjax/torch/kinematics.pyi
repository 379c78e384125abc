# Written by `make stubs`. Change the JAX twin, and not this file.
"""Orientation over time, inertial sensors, trees of joints, and robots.

Rates are in full radians per unit of time. In the `"body"` frame they are what a
gyroscope measures; in the `"spatial"` frame they are along the fixed axes.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from torch import Tensor

from quatjax._api.arguments import Frame
from quatjax.kinematics import Preintegration, Robot
from quatjax.torch._types import TensorLike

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

def angular_acceleration(
    curve: Callable[[Tensor], TensorLike], t: TensorLike, *, frame: Frame = "body"
) -> Tensor:
    """The time derivative of `angular_velocity`, `t.shape + batch + (3,)`.

    Examples:
        >>> spin = lambda t: qt.from_axis_angle([0, 0, 1], t**2)
        >>> print(qt.kinematics.angular_acceleration(spin, 3.0))
        tensor([0.0000, 0.0000, 2.0000])
    """

def angular_velocity(
    curve: Callable[[Tensor], TensorLike], t: TensorLike, *, frame: Frame = "body"
) -> Tensor:
    """The rate of a curve at the times `t`, `t.shape + batch + (3,)`.

    `curve` is a function from one time to `(..., 4)` quaternions of any length.

    Examples:
        >>> spin = lambda t: qt.from_axis_angle([0, 0, 1], t**2)
        >>> print(qt.kinematics.angular_velocity(spin, 3.0))
        tensor([0.0000, 0.0000, 6.0000])
    """

def derivative(q: TensorLike, omega: TensorLike, *, frame: Frame = "body") -> Tensor:
    """dq/dt, `(..., 4)`, for the rate `omega` `(..., 3)`. The length of `q` is kept.

    Examples:
        >>> print(qt.kinematics.derivative([1, 0, 0, 0], [0, 0, 2]))
        tensor([0., 0., 0., 1.])
    """

def forward(local: TensorLike, parents: Sequence[int] | TensorLike) -> Tensor:
    """Forward kinematics: `world[j] = world[parents[j]] · local[j]`, at unit length.

    `local` is `(..., J, 7)` poses or `(..., J, 4)` quaternions, and so is the result.
    `parents` is J integers that are known when the call is traced, in any order, with −1
    for each root. A cycle, or a parent out of range, is a `ValueError`. The program grows
    with the logarithm of the tree's depth. A NaN spoils only the joints below it.

    Examples:
        >>> elbow = [1, 0, 0, 1, 1, 0, 0]  # one along x, then a quarter turn
        >>> print(qt.kinematics.forward([elbow] * 3, [-1, 0, 1])[:, 4:6])
        tensor([[1.0000, 0.0000],
                [1.0000, 1.0000],
                [0.0000, 1.0000]])
    """

def integrate(
    q0: TensorLike,
    omega: TensorLike,
    dt: TensorLike,
    *,
    method: Literal["exact", "first_order"] = "exact",
    frame: Frame = "body",
) -> Tensor:
    """The `(N + 1, ..., 4)` unit orientations that `(N, ..., 3)` rates reach from `q0`.

    `dt` is one number or N. `"exact"` holds each rate over its interval;
    `"first_order"` multiplies by `normalize(1 + omega dt / 2)`. Time and memory are
    linear in N, the gradient's too, and the sign never flips.

    Examples:
        >>> print(qt.kinematics.integrate(qt.identity(), [[0, 0, torch.pi]] * 4, 0.25)[-1])
        tensor([0.0000, 0.0000, 0.0000, 1.0000])
    """

def link_jacobian(robot: Robot, angles: TensorLike, link: str) -> Tensor:
    """The `(..., 6, n)` map from the rates of `robot.joints` to the velocity of a link.

    The first three rows are the velocity of the link's origin, and the others its angular
    velocity in full radians, both in the root's frame. `angles` is as for `link_poses`.
    A joint's column includes the joints that mimic it, and is zero if none moves the link.

    Examples:
        >>> _ = Path("lift.urdf").write_text('''<robot>
        ...   <link name="shaft"/> <link name="cabin"/>
        ...   <joint name="rope" type="prismatic">
        ...     <parent link="shaft"/> <child link="cabin"/> <axis xyz="0 0 1"/>
        ...   </joint></robot>''')
        >>> robot = quatjax.io.read_urdf("lift.urdf")
        >>> print(qt.kinematics.link_jacobian(robot, [3.0], "cabin")[:, 0])
        tensor([0., 0., 1., 0., 0., 0.])
    """

def link_poses(robot: Robot, angles: TensorLike, link: str | None = None) -> Tensor:
    """Forward kinematics: the `(..., L, 7)` poses of `robot.links` in the root's frame.

    `angles` is `(..., n)`, a value for each of `robot.joints`: full radians, or a length
    for a prismatic joint. They are not held to the limits. With a link's name the result
    is its `(..., 7)` pose alone, from its own chain only. The quaternions are continuous
    in the angles. A NaN spoils the links that its joint moves.

    Examples:
        >>> _ = Path("wheel.urdf").write_text('''<robot>
        ...   <link name="car"/> <link name="wheel"/>
        ...   <joint name="axle" type="continuous">
        ...     <parent link="car"/> <child link="wheel"/> <origin xyz="0 2 0"/>
        ...   </joint></robot>''')
        >>> robot = quatjax.io.read_urdf("wheel.urdf")
        >>> print(qt.kinematics.link_poses(robot, [0.5], "wheel"))
        tensor([0.9689, 0.2474, 0.0000, 0.0000, 0.0000, 2.0000, 0.0000])
    """

def preintegrate(
    gyro: TensorLike,
    accel: TensorLike,
    dt: TensorLike,
    *,
    gyro_noise: TensorLike = 0,
    accel_noise: TensorLike = 0,
) -> Preintegration[Tensor]:
    """The motion over a window of `(N, ..., 3)` readings, each held over its step.

    `gyro` is in full radians per second and `accel` is the specific force, both in the body
    frame. Subtract the biases first. Each step is integrated exactly, with no gravity.

    `dt` is one number, N, or `(N, ...)`. A step with `dt = 0` is absent, whatever its
    readings hold, which pads windows of unequal length.

    The noises are densities of white noise, per √Hz. Each broadcasts against the readings:
    it is one number, `(3,)` for the axes, `(B, 1)` for B windows, or has the rank of `gyro`
    to differ by step. With no noise given the covariance is zero. It is NaN if a single
    step turns by over 8 radians, or in float64 by over 20.

    Examples:
        >>> gyro, accel = [[0, 0, torch.pi]] * 4, [[torch.pi, 0, 0]] * 4
        >>> motion = qt.kinematics.preintegrate(gyro, accel, 0.25)
        >>> print(motion.rotation, motion.velocity)
        tensor([0.0000, 0.0000, 0.0000, 1.0000]) tensor([0.0000, 2.0000, 0.0000])
    """

def propagate(
    pose: TensorLike, velocity: TensorLike, motion: Preintegration[Any], gravity: TensorLike
) -> tuple[Tensor, Tensor]:
    """The pose `(..., 7)` and the velocity `(..., 3)` after a preintegrated `motion`.

    The pose is from the body to the world. `velocity` and `gravity` are in the world's
    frame: with z up, gravity is `(0, 0, −9.81)`. The covariance is not read.

    Examples:
        >>> motion = qt.kinematics.preintegrate([[0, 0, 0]], [[2, 0, 10]], 1)
        >>> start, down = qt.se3.identity(), [0, 0, -10]
        >>> print(*qt.kinematics.propagate(start, [0, 5, 0], motion, down))
        tensor([1., 0., 0., 0., 1., 5., 0.]) tensor([2., 5., 0.])
    """

def relative(world: TensorLike, parents: Sequence[int] | TensorLike) -> Tensor:
    """Each joint as its parent sees it, at unit length. It undoes `forward`.

    `world` is `(..., J, 7)` poses or `(..., J, 4)` quaternions, and so is the result.
    `parents` is as for `forward`.

    Examples:
        >>> print(qt.kinematics.relative([[1, 0, 0, 1], [0, 0, 0, 1]], [-1, 0])[1])
        tensor([0.7071, 0.0000, 0.0000, 0.7071])
    """

def velocities(q: TensorLike, dt: TensorLike, *, frame: Frame = "body") -> Tensor:
    """The `(N, ..., 3)` rates between `(N + 1, ..., 4)` orientations.

    It undoes `integrate` while each step is under a half turn. `dt` is one number or
    N, and not zero. Sign jumps do not matter.

    Examples:
        >>> print(qt.kinematics.velocities([[1, 0, 0, 0], [1, 0, 0, 1]], 0.5))
        tensor([[0.0000, 0.0000, 3.1416]])
    """
