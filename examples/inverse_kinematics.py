"""Solve a robot's inverse kinematics within its limits, and differentiate the solution.

Each target is a pose of the hand that the robot can reach, and gets several random starts.
A BVH file is handed to `skeleton.py`, which poses a motion capture's figure.
"""

import argparse
import sys

import jax
import numpy as np

import quatjax as qj

import arm
import skeleton
from common import add_plot_option, one_line_errors, save


def random_angles(robot, rng, count):
    """Within the limits, and within a whole turn where there are none."""
    lower, upper = robot.lower, robot.upper
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper - 2 * np.pi, -np.pi))
    upper = np.where(np.isfinite(upper), upper, lower + 2 * np.pi)
    return rng.uniform(lower, upper, (count, len(lower))).astype(np.float32)


def solved(library, robot, hand, starts, targets, steps):
    """The joints' squared travel, and their angles. `library` is `qj` or `qt`."""

    def residual(angles, target):
        pose = library.kinematics.link_poses(robot, angles, hand)
        return library.se3.difference(pose, target)

    bounds = robot.lower, robot.upper
    found = library.fit(residual, starts, (targets,), bounds=bounds, max_iterations=steps)
    return ((found.values - starts) ** 2).sum(), found.values


def in_jax(robot, hand, starts, targets, steps):
    """The angles, and the gradient of their squared travel in the targets."""
    function = jax.grad(lambda x: solved(qj, robot, hand, starts, x, steps), has_aux=True)
    gradient, angles = jax.jit(function)(targets)
    return np.asarray(angles), np.asarray(gradient)


def in_pytorch(robot, hand, starts, targets, steps):
    import torch

    starts, targets = torch.tensor(starts), torch.tensor(targets, requires_grad=True)
    travel, angles = solved(qj.torch, robot, hand, starts, targets, steps)
    travel.backward()
    return angles.detach().numpy(), targets.grad.numpy()


def draw(robot, start, end, targets, is_reached):
    """The links' poses before and after one fit, among all the targets."""
    import matplotlib.pyplot as plt

    ax = plt.figure(figsize=(6, 6)).add_subplot(projection="3d")
    bones = [(parent, link) for link, parent in enumerate(robot.parents) if parent >= 0]
    for label, poses, color in (("start", start, "0.75"), ("solution", end, "tab:blue")):
        for bone in bones:
            (line,) = ax.plot(*poses[bone, 4:].T, "o-", color=color, linewidth=4)
        line.set_label(label)
    ax.scatter(*targets[is_reached, 4:].T, color="tab:green", s=8, label="reached")
    ax.scatter(*targets[~is_reached, 4:].T, color="tab:red", marker="x", label="missed")
    ax.set(xlabel="x", ylabel="y", zlabel="z", title=robot.name, aspect="equal")
    ax.legend()
    return ax


def parsed(argv):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a URDF file; by default, a made-up arm")
    parser.add_argument("--link", help="the hand; by default, the longest chain's end")
    parser.add_argument("--targets", type=int, default=100)
    parser.add_argument("--starts", type=int, default=10, help="for each target")
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--torch", action="store_true", help="solve in PyTorch, not JAX")
    add_plot_option(parser)
    options = parser.parse_args(argv)
    if min(options.targets, options.starts) < 1 or options.steps < 0:
        parser.error("--targets and --starts must be 1 or more, and --steps 0 or more")
    return options


def main(argv=None):
    options = parsed(argv)
    if (options.file or "").lower().endswith(".bvh"):
        skeleton.main(argv)
        return
    rng, count = np.random.default_rng(0), options.targets
    library, solve = (qj.torch, in_pytorch) if options.torch else (qj, in_jax)
    with one_line_errors():
        robot = qj.io.read_urdf(options.file) if options.file else arm.robot_of()
        hand = options.link or arm.last_link(robot)
        poses = library.kinematics.link_poses(robot, random_angles(robot, rng, count), hand)
    if not robot.joints:
        sys.exit("error: the robot has no joint that moves")
    print(f"{robot.name}: {len(robot.joints)} joints; the hand is {hand!r}")

    targets = np.repeat(np.asarray(poses), options.starts, 0)
    starts = random_angles(robot, rng, len(targets))
    angles, gradients = solve(robot, hand, starts, targets, options.steps)
    found = library.kinematics.link_poses(robot, angles, hand)
    errors = np.asarray(library.se3.difference(found, targets))
    errors = np.linalg.norm(errors.reshape(count, -1, 2, 3), axis=-1).max(-1)
    is_reached = errors.min(1) < 1e-3
    print(
        f"reached {is_reached.mean():.1%} of {count} targets, within 1 mm and 1 mrad, "
        f"and from {(errors < 1e-3).mean():.1%} of the starts"
    )
    best = errors.argmin()
    gradient = " ".join(f"{x:.3f}" for x in gradients[best, 4:])
    print(f"gradient of one solution's squared joint travel in its target: {gradient}")
    if options.plot:
        both = library.kinematics.link_poses(robot, np.stack([starts[best], angles[best]]))
        save(draw(robot, *np.asarray(both), np.asarray(poses), is_reached), options.plot)


if __name__ == "__main__":
    main()
