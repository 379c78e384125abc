"""Time the gradient through `kinematics.forward` beside the loops that people write."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import roma
import torch

import quatjax as qj

import workloads
from programs import measured, require_agreement, run_sections
from timing import interleaved, print_table

BODIES = 1024


def human(fingers):
    """A trunk, a head and four limbs: 24 joints, or 55 with a face and fingers."""
    parents = [-1]

    def limb(start, length):
        for _ in range(length):
            parents.append(start)
            start = len(parents) - 1
        return start

    chest = limb(0, 3)
    head = limb(chest, 2)
    for _ in range(2):
        limb(0, 4)
        wrist = limb(chest, 4)
        for length in [3] * 5 if fingers else [1]:
            limb(wrist, length)
    for _ in range(3 * fingers):
        limb(head, 1)
    return parents


TREES = {
    "body": human(fingers=False),
    "body with hands": human(fingers=True),
    "short chain": list(range(-1, 23)),
    "long chain": list(range(-1, 54)),
}


def by_loop(compose, parents, joints):
    world = []
    for parent, local in zip(parents, joints, strict=True):
        world.append(local if parent < 0 else compose(world[parent], local))
    return world


def on_jaxlie(local, parents):
    world = by_loop(workloads.on_jaxlie().compose, parents, jnp.unstack(local, axis=1))
    return jnp.stack(world, 1)


def samples(parents):
    draw, shape = workloads.Samples(), (BODIES, len(parents))
    return draw.poses(*shape), draw.normal(*shape, 3)


def keypoint_loss(positions, wanted):
    return ((positions - wanted) ** 2).sum()


def keypoint_gradient(forward, parents):
    def loss(local, wanted):
        return keypoint_loss(forward(local, parents)[..., 4:], wanted)

    return jax.grad(loss), samples(parents)


def on_the_sphere(gradient, local):
    """jaxlie assumes unit quaternions, so its gradient along them means nothing."""
    q, turning = local[..., :4], gradient[..., :4]
    across = turning - q * (q * turning).sum(-1, keepdims=True)
    return np.concatenate([across, gradient[..., 4:]], -1)


def in_jax(options):
    """Milliseconds to run and seconds to compile, beside a Python loop on jaxlie."""
    table = []
    for name, parents in TREES.items():
        contenders = [
            (keypoint_gradient, f, parents) for f in (qj.kinematics.forward, on_jaxlie)
        ]
        calls, running, compiling = measured(options, contenders)
        require_agreement(name, calls[0](), on_the_sphere(calls[1](), samples(parents)[0]))
        run = [x * 1e3 for x in running] + [running[1] / running[0]]
        table.append([name, len(parents), *run, *compiling, compiling[1] / compiling[0]])
    columns = ["jaxlie", "ratio"]
    print_table(["tree", "joints", "run", *columns, "compile", *columns], table)


def by_matrices(local, parents):
    rotations = roma.unitquat_to_rotmat(roma.quat_normalize(local[..., :4].roll(-1, -1)))
    matrices = roma.Rigid(rotations, local[..., 4:]).to_homogeneous()
    return torch.stack(by_loop(torch.matmul, parents, matrices.unbind(1)), 1)[..., :3, 3]


def by_quatjax(local, parents):
    return qj.torch.kinematics.forward(local, parents)[..., 4:]


def torch_gradient(positions, parents, bodies):
    local, wanted = (torch.tensor(x[:bodies]) for x in samples(parents))
    local.requires_grad_()
    return lambda: torch.autograd.grad(
        keypoint_loss(positions(local, parents), wanted), local
    )[0].numpy()


def in_pytorch(options):
    """Milliseconds in eager PyTorch, beside a loop of 4×4 matrices."""
    table, sizes = [], (1, 16, BODIES)
    for name, parents in TREES.items():
        table.append([name, len(parents)])
        for bodies in sizes:
            calls = {
                f: torch_gradient(f, parents, bodies) for f in (by_quatjax, by_matrices)
            }
            require_agreement(name, *(call() for call in calls.values()))
            ours, theirs = interleaved(calls, options.seconds).values()
            table[-1] += [ours * 1e3, theirs * 1e3, theirs / ours]
    columns = [x for size in sizes for x in (f"{size:,} bodies", "matrices", "ratio")]
    print_table(["tree", "joints", *columns], table)


if __name__ == "__main__":
    run_sections(argparse.ArgumentParser(description=__doc__), in_jax, in_pytorch)
