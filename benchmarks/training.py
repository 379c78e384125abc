"""The losses of training steps in PyTorch, each on quatjax and as RoMa's users write it.

A step returns two pairs, ours and then RoMa's, of a loss and its arguments.
"""

import functools
from types import SimpleNamespace

import roma
import torch

import quatjax.torch as qt

import peers
import workloads

ROMA = SimpleNamespace(
    from_rotvec=peers.ROMA["from_rotvec"],
    multiply=peers.ROMA["multiply"],
    rotate=lambda q, bone: peers.ROMA["rotate"](q, bone.expand(len(q), 3)),
)


def learnt(*shape, scale=1.0):
    return (scale * torch.randn(shape)).requires_grad_()


def head(decode, to_matrix, *shape, count=64):
    raw, target = learnt(count, *shape), qt.random(None, (count,))

    def ours(raw, target):
        return qt.losses.geodesic(decode(raw), target).mean()

    def theirs(raw, target):
        return roma.rotmat_geodesic_distance(to_matrix(raw), target).mean()

    return (ours, (raw, target)), (theirs, (raw, qt.to_matrix(target)))


def from_two_columns(raw):
    return roma.special_gramschmidt(raw.view(-1, 2, 3).mT)


def skeleton(bodies, joints=24):
    def loss(library, turns, bones, keypoints):
        positions = workloads.joint_positions(library, turns.unbind(1), bones)
        return (torch.stack(positions, 1) - keypoints).square().sum()

    turns = learnt(bodies, joints, 3, scale=0.3)
    arguments = turns, torch.randn(joints, 3), torch.randn(bodies, joints, 3)
    return [(functools.partial(loss, library), arguments) for library in (qt, ROMA)]


def matrices(q):
    return roma.unitquat_to_rotmat(roma.quat_normalize(q.roll(-1, -1)))


def moved_points(poses, points):
    """RoMa's users turn the poses into matrices, and multiply."""

    def ours(poses, points):
        return qt.se3.apply(poses[..., None, :], points).square().mean()

    def theirs(poses, points):
        moved = points @ matrices(poses[..., :4]).mT + poses[..., None, 4:]
        return moved.square().mean()

    return [(loss, (poses, points)) for loss in (ours, theirs)]


def splats(count=65_536):
    def loss(to_matrix, q, scales):
        axes = to_matrix(q) * scales[:, None]
        return (axes @ axes.mT).square().mean()

    arguments = learnt(count, 4), learnt(count, 3)
    return [(functools.partial(loss, f), arguments) for f in (qt.to_matrix, matrices)]


def euler_angles(count=65_536):
    def ours(angles, wanted):
        return (qt.to_matrix(qt.from_euler(angles, "xyz")) - wanted).square().mean()

    def theirs(angles, wanted):
        return (roma.euler_to_rotmat("xyz", angles) - wanted).square().mean()

    arguments = learnt(count, 3), torch.randn(count, 3, 3)
    return [(loss, arguments) for loss in (ours, theirs)]


STEPS = {
    "`nearest_rotation` and a geodesic loss, at 64": lambda: head(
        qt.nearest_rotation, roma.special_procrustes, 3, 3
    ),
    "`from_6d` and a geodesic loss, at 64": lambda: head(qt.from_6d, from_two_columns, 6),
    "a skeleton of 24 joints in a Python loop, 32 bodies": lambda: skeleton(32),
    "the same, 1,024 bodies": lambda: skeleton(1024),
    "one pose on 100,000 points": lambda: moved_points(learnt(7), torch.randn(100_000, 3)),
    "each of 512 frames on all 512 points": lambda: moved_points(
        learnt(512, 7), learnt(512, 3)
    ),
    "each of 4,096 frames on its 14 atoms": lambda: moved_points(
        learnt(4096, 7), learnt(4096, 14, 3)
    ),
    "65,536 splats' covariances": splats,
    "65,536 Euler angles to matrices": euler_angles,
}
