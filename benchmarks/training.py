"""The losses of training steps in PyTorch, each on quatjax and as RoMa's users write it.

Ours are written with `...`, so one function serves a batch as separate calls, and one
element under `qt.fuse`. Where many points move, RoMa's side uses matrix products.
"""

import dataclasses
import functools
from collections.abc import Callable
from types import SimpleNamespace

import roma
import torch

import quatjax.torch as qt

import peers
import workloads
from devices import normal, put

ROMA = SimpleNamespace(
    from_rotvec=peers.ROMA["from_rotvec"],
    multiply=peers.ROMA["multiply"],
    rotate=lambda q, bone: peers.ROMA["rotate"](q, bone.expand(len(q), 3)),
)


@dataclasses.dataclass
class Loss:
    """`ours` and `theirs` give each element's loss. Both take the same `arguments`."""

    signature: str
    ours: Callable
    theirs: Callable
    arguments: tuple

    def fused(self):
        return qt.fuse(self.signature)(self.ours)

    def step(self, each, prepare=lambda loss: loss):
        """A call that returns the mean of `each`, and its gradients."""
        loss = prepare(lambda *arguments: each(*arguments).mean())
        leaves = [x for x in self.arguments if x.requires_grad]

        def call():
            value = loss(*self.arguments)
            return value.detach(), *torch.autograd.grad(value, leaves)

        return call


def learnt(*shape, scale=1.0):
    return (scale * normal(*shape)).requires_grad_()


def xyzw(q):
    return roma.quat_normalize(q.roll(-1, -1))


def matrices(q):
    return roma.unitquat_to_rotmat(xyzw(q))


def moved(poses, points):
    """`(frames, 1, 7)` poses on `(..., count, 3)` points."""
    return points @ matrices(poses[:, 0, :4]).mT + poses[..., 4:]


def head(count):
    target = put(qt.random(None, (count,)))
    target_matrix = matrices(target)

    def ours(raw, target):
        return qt.losses.geodesic(qt.from_6d(raw), target)

    def theirs(raw, _target):
        found = roma.special_gramschmidt(raw.view(-1, 2, 3).mT)
        return roma.rotmat_geodesic_distance(found, target_matrix)

    return Loss("(6),(4)", ours, theirs, (learnt(count, 6), target))


def splats(count):
    def error(to_matrix, q, scales, wanted):
        axes = to_matrix(q) * scales[..., None, :]
        return (axes @ axes.mT - wanted).square().sum((-2, -1))

    ours, theirs = (functools.partial(error, f) for f in (qt.to_matrix, matrices))
    arguments = learnt(count, 4), learnt(count, 3), normal(count, 3, 3)
    return Loss("(4),(3),(3,3)", ours, theirs, arguments)


def skeleton(bodies, joints=24):
    def error(library, turns, bones, keypoints):
        positions = workloads.joint_positions(library, turns.unbind(-2), bones)
        return (torch.stack(positions, -2) - keypoints).square().sum((-2, -1))

    ours, theirs = (functools.partial(error, library) for library in (qt, ROMA))
    turns = learnt(bodies, joints, 3, scale=0.3)
    arguments = turns, normal(joints, 3), normal(bodies, joints, 3)
    return Loss("(J,3),(J,3),(J,3)", ours, theirs, arguments)


def clamped_distance(frames, points):
    def error(apply, pose, point, wanted):
        gap = apply(pose, point) - wanted
        return (gap.square().sum(-1) + 1e-4).sqrt().clamp(max=4.0)

    ours, theirs = (functools.partial(error, f) for f in (qt.se3.apply, moved))
    arguments = learnt(frames, 1, 7), learnt(points, 3), normal(frames, points, 3)
    return Loss("(7),(3),(3)", ours, theirs, arguments)


def reprojection(cameras, points):
    def error(apply, pose, point, pixel):
        seen = apply(pose, point)
        return (seen[..., :2] / seen[..., 2:] - pixel).square().sum(-1)

    ours, theirs = (functools.partial(error, f) for f in (qt.se3.apply, moved))
    poses = normal(cameras, 1, 7) + put(torch.tensor([0, 0, 0, 0, 0, 0, 12]))
    pixels = 0.1 * normal(cameras, points, 2)
    arguments = poses.requires_grad_(), learnt(cameras, points, 3), pixels
    return Loss("(7),(3),(2)", ours, theirs, arguments)


def locomotion(count):
    """A legged robot's reward: follow the command, stay level, and spare the motors."""
    gravity = put(torch.tensor([0.0, 0.0, -1.0]))

    def reward(velocity, spin, down, command, torques):
        slip = (velocity[..., :2] - command[..., :2]).square().sum(-1)
        turn = (spin[..., 2] - command[..., 2]).square()
        tracking = torch.exp(-slip / 0.25) + 0.5 * torch.exp(-turn / 0.25)
        shaking = 2 * velocity[..., 2].square() + 0.05 * spin[..., :2].square().sum(-1)
        effort = 1e-3 * torques.square().sum(-1)
        return tracking - shaking - down[..., :2].square().sum(-1) - effort

    def ours(q, velocity, spin, *rest):
        back = qt.conjugate(q)
        return reward(*(qt.rotate(back, x) for x in (velocity, spin, gravity)), *rest)

    def theirs(q, velocity, spin, *rest):
        back = roma.quat_conjugation(xyzw(q))
        vectors = velocity, spin, gravity.expand_as(spin)
        return reward(*(peers.ROMA["rotate"](back, x) for x in vectors), *rest)

    state = learnt(count, 4), learnt(count, 3, scale=0.5), learnt(count, 3, scale=0.5)
    arguments = *state, 0.5 * normal(count, 3), learnt(count, 12)
    return Loss("(4),(3),(3),(3),(12)", ours, theirs, arguments)


def moved_points(poses, points):
    def square(apply, pose, point):
        return apply(pose, point).square()

    ours, theirs = (functools.partial(square, f) for f in (qt.se3.apply, moved))
    return Loss("(7),(3)", ours, theirs, (learnt(poses, 1, 7), points))


LOSSES = {
    "a 6D head and a geodesic loss, 64": lambda: head(64),
    "65,536 splats' covariances": lambda: splats(65_536),
    "a skeleton of 24 joints, 32 bodies": lambda: skeleton(32),
    "a skeleton of 24 joints, 1,024 bodies": lambda: skeleton(1024),
    "a clamped distance, 512 frames on 512 points": lambda: clamped_distance(512, 512),
    "reprojection, 16 cameras on 8,192 points each": lambda: reprojection(16, 8192),
    "a locomotion reward, 4,096 environments": lambda: locomotion(4096),
}
LARGE_LOSSES = {
    "1,048,576 splats' covariances": lambda: splats(1_048_576),
    "reprojection, 64 cameras on 32,768 points each": lambda: reprojection(64, 32_768),
}
LONG_LOSSES = {"a skeleton of 55 joints, 32 bodies": lambda: skeleton(32, 55)}
FRAMES = {
    "one pose on 100,000 points": lambda: moved_points(1, normal(100_000, 3)),
    "512 frames on all 512 points": lambda: moved_points(512, learnt(512, 3)),
    "16 cameras on 8,192 points each": lambda: moved_points(16, learnt(16, 8192, 3)),
    "4,096 frames on 14 atoms each": lambda: moved_points(4096, learnt(4096, 14, 3)),
}


def built(name):
    torch.manual_seed(0)
    return (LOSSES | LARGE_LOSSES | LONG_LOSSES | FRAMES)[name]()
