"""Programs that people write, each stated once over a library of maps on plain arrays.

A workload takes the library and returns the function to jit, with its arguments.
"""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import quatjax as qj

QUATJAX = SimpleNamespace(
    from_rotvec=qj.from_rotvec,
    multiply=qj.multiply,
    rotate=qj.rotate,
    to_matrix=qj.to_matrix,
    difference=qj.difference,
    exp=qj.se3.exp,
    log=qj.se3.log,
    compose=qj.se3.compose,
    inverse=qj.se3.inverse,
    apply=qj.se3.apply,
)


def on_jaxlie():
    from jaxlie import SE3, SO3

    return SimpleNamespace(
        from_rotvec=lambda v: SO3.exp(v).wxyz,
        multiply=lambda a, b: (SO3(a) @ SO3(b)).wxyz,
        rotate=lambda q, points: SO3(q) @ points,
        to_matrix=lambda q: SO3(q).as_matrix(),
        difference=lambda a, b: (SO3(a).inverse() @ SO3(b)).log(),
        exp=lambda twist: SE3.exp(twist).wxyz_xyz,
        log=lambda pose: SE3(pose).log(),
        compose=lambda a, b: (SE3(a) @ SE3(b)).wxyz_xyz,
        inverse=lambda pose: SE3(pose).inverse().wxyz_xyz,
        apply=lambda pose, points: SE3(pose) @ points,
    )


class Samples:
    """Seeded float32 inputs."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def normal(self, *shape, scale=1.0):
        return (scale * self.rng.normal(size=shape)).astype(np.float32)

    def rotations(self, *shape, spread=0.3):
        q = self.normal(*shape, 4, scale=spread) + np.float32([1, 0, 0, 0])
        return q / np.linalg.norm(q, axis=-1, keepdims=True)

    def poses(self, *shape):
        return np.concatenate([self.rotations(*shape), self.normal(*shape, 3)], -1)

    def rows(self, count, *shape):
        return self.rng.integers(count, size=shape, dtype=np.int32)


def joint_positions(lib, turns, bones):
    q, position, positions = None, 0.0, []
    for turn, bone in zip(turns, bones, strict=True):
        local = lib.from_rotvec(turn)
        q = local if q is None else lib.multiply(q, local)
        position = position + lib.rotate(q, bone)
        positions.append(position)
    return positions


def by_index(turns):
    return [turns[:, joint] for joint in range(turns.shape[1])]


def skeleton(lib, joints=24, bodies=1024, each=by_index):
    """The gradient of a keypoint loss through a Python loop over the joints."""
    draw = Samples()

    def loss(turns, bones, keypoints):
        positions = joint_positions(lib, each(turns), bones)
        return jnp.sum((jnp.stack(positions, axis=1) - keypoints) ** 2)

    turns, bones = draw.normal(bodies, joints, 3, scale=0.3), draw.normal(joints, 3)
    return jax.grad(loss), (turns, bones, draw.normal(bodies, joints, 3))


def reaching(lib, joints=24, bodies=1024, each=by_index):
    """The skeleton, with a loss on its last position alone."""
    draw = Samples()

    def loss(turns, bones, target):
        return jnp.sum((joint_positions(lib, each(turns), bones)[-1] - target) ** 2)

    turns, bones = draw.normal(bodies, joints, 3, scale=0.3), draw.normal(joints, 3)
    return jax.grad(loss), (turns, bones, draw.normal(bodies, 3))


def unstacked_skeleton(lib, joints=24):
    """The skeleton without `turns[:, joint]`, whose gradient JAX pads to all joints."""
    return skeleton(lib, joints, each=functools.partial(jnp.unstack, axis=1))


def unstacked_reaching(lib, joints=24):
    return reaching(lib, joints, each=functools.partial(jnp.unstack, axis=1))


def odometry(lib, steps=24, robots=1024):
    """The gradient in the twists of the drift at the end of a chain of poses."""
    draw = Samples()

    def drift(twists, pose):
        for twist in twists:
            pose = lib.compose(pose, lib.exp(twist))
        return jnp.sum(lib.log(pose) ** 2)

    return jax.grad(drift), (draw.normal(steps, robots, 6, scale=0.1), draw.poses(robots))


def arm(lib, joints=7, arms=1024):
    """The Jacobian of an arm's pose error, the arm being a product of exponentials."""
    draw = Samples()

    def error(angles, screws, target):
        pose = lib.inverse(target)
        for joint in range(joints):
            pose = lib.compose(pose, lib.exp(screws[joint] * angles[joint]))
        return lib.log(pose)

    angles = draw.normal(arms, joints, scale=0.8 / joints**0.5)
    arguments = angles, draw.normal(joints, 6, scale=0.5), draw.poses(arms)
    return jax.vmap(jax.jacfwd(error), (0, None, 0)), arguments


def reprojection(lib, cameras=50, points=8000, observations=32_768):
    """The gradient of a bundle adjustment's cost, in camera steps and points."""
    draw = Samples()

    def cost(steps, landmarks, poses, camera, landmark, pixels):
        moved = lib.compose(poses, lib.exp(steps))
        seen = lib.apply(moved[camera], landmarks[landmark])
        return jnp.sum((seen[:, :2] / seen[:, 2:] - pixels) ** 2)

    poses = draw.poses(cameras) + np.float32([0, 0, 0, 0, 0, 0, 12])
    return jax.grad(cost, (0, 1)), (
        draw.normal(cameras, 6, scale=0.2),
        draw.normal(points, 3),
        poses,
        draw.rows(cameras, observations),
        draw.rows(points, observations),
        draw.normal(observations, 2, scale=0.1),
    )


def splats(lib, count=65_536):
    """The gradient through the covariances R S Sᵀ Rᵀ of Gaussian splats."""
    draw = Samples()

    def loss(raw, log_scales, weights):
        half = lib.to_matrix(raw) * jnp.exp(log_scales)[:, None, :]
        return jnp.sum(weights * (half @ half.mT))

    raw, log_scales = 2 * draw.rotations(count, spread=3), draw.normal(count, 3, scale=0.3)
    return jax.grad(loss, (0, 1)), (raw, log_scales, draw.normal(count, 3, 3))


def drones(lib, steps=200, count=64):
    """The gradient in the controls of a scan that integrates attitude and velocity."""
    draw, dt = Samples(), 0.01
    up = np.float32([[0, 0, 1]])

    def advance(state, control):
        q, velocity = state
        q = lib.multiply(q, lib.from_rotvec(control[:, :3] * dt))
        thrust = lib.rotate(q, up * (9.81 + control[:, 3:]))
        velocity = velocity + (thrust - 9.81 * up) * dt
        return (q, velocity), velocity

    def cost(controls, attitudes):
        start = attitudes, jnp.zeros((count, 3), controls.dtype)
        return jnp.sum(jax.lax.scan(advance, start, controls)[1] ** 2)

    return jax.grad(cost), (draw.normal(steps, count, 4), draw.rotations(count))


def edge_hessians(lib, edges=512):
    """The Hessian of each pose graph edge's cost, in its 12 step components."""
    draw = Samples()

    def cost(step, a, b, measured):
        a, b = lib.compose(a, lib.exp(step[:6])), lib.compose(b, lib.exp(step[6:]))
        error = lib.log(lib.compose(lib.inverse(measured), lib.compose(lib.inverse(a), b)))
        return 0.5 * jnp.sum(error**2)

    poses = (draw.poses(edges) for _ in range(3))
    return jax.vmap(jax.hessian(cost)), (draw.normal(edges, 12, scale=0.3), *poses)


def frame_updates(lib, layers=8, residues=256):
    """The gradient of a frame-aligned point error through layers of frame updates.

    It has the shape of a protein structure module (Jumper et al., 2021).
    """
    draw = Samples()

    def loss(weights, features, frames, wanted):
        for into, out in weights:
            features = jnp.tanh(features + frames[:, 4:] @ into)
            frames = lib.compose(frames, lib.exp(features @ out))
        local = lib.apply(lib.inverse(frames)[:, None], frames[None, :, 4:])
        return jnp.mean(jnp.sqrt(jnp.sum((local - wanted) ** 2, -1) + 1e-4))

    weights = [
        (draw.normal(3, 32, scale=0.1), draw.normal(32, 6, scale=0.1))
        for _ in range(layers)
    ]
    features, wanted = draw.normal(residues, 32), draw.normal(residues, residues, 3)
    return jax.grad(loss), (weights, features, draw.poses(residues), wanted)


def attitude_filter(lib, samples=16, sensors=1024):
    """The gradient in the gains of an unrolled complementary filter.

    It has the proportional and integral feedback of Mahony et al. (2008).
    """
    draw, dt = Samples(), 0.05
    up, opposite = np.float32([[0, 0, 1]]), np.float32([[1, -1, -1, -1]])

    def loss(gains, q, rates, gravity, truth):
        bias = 0.0
        for rate, felt in zip(rates, gravity, strict=True):
            error = jnp.cross(felt, lib.rotate(q * opposite, up))
            bias = bias - gains[1] * error * dt
            q = lib.multiply(q, lib.from_rotvec((rate - bias + gains[0] * error) * dt))
        return jnp.sum(lib.difference(q, truth) ** 2)

    rates = draw.normal(samples, sensors, 3, scale=3)
    gravity = up + draw.normal(samples, sensors, 3, scale=0.1)
    start, truth = draw.rotations(sensors), draw.rotations(sensors)
    return jax.grad(loss), (np.float32([1, 0.3]), start, rates, gravity, truth)


CORE = (skeleton, arm, reprojection, splats, drones, edge_hessians)
OTHERS = (frame_updates, attitude_filter)
CHAINS = (
    skeleton,
    unstacked_skeleton,
    reaching,
    unstacked_reaching,
    odometry,
    attitude_filter,
)
"""The second argument of each of these is its length."""
