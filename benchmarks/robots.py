"""Time the poses and Jacobians of a robot's links beside pytorch_kinematics, in float32.

Times are in µs, and a ratio is pytorch_kinematics' time over ours.
"""

import argparse
import contextlib
import io
import sys
from pathlib import Path

import jax
import pytorch_kinematics as pk
import torch

import quatjax as qj
import quatjax.torch as qt

import devices
from devices import normal, put
from timing import finished, in_new_process, interleaved, machine, print_table, timed

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import arm

SIZES = {"cpu": (1, 1024), "cuda": (1, 1024, 65_536)}


class Contenders:
    """One robot in both libraries. Each has the joints that its own functions take."""

    def __init__(self, path, link):
        self.robot = qj.io.read_urdf(path) if path else arm.robot_of()
        self.link = link or arm.last_link(self.robot)
        text = Path(path).read_bytes() if path else arm.URDF
        with contextlib.redirect_stderr(io.StringIO()):  # it lists each unknown tag
            tree = pk.build_chain_from_urdf(text)
        self.chain, self.tree = put(pk.SerialChain(tree, self.link)), put(tree)

    def tasks(self):
        """By name: our function and its joints, and then their quickest."""
        robot, link, tree, chain = self.robot, self.link, self.tree, self.chain
        ours, poses = len(robot.joints), qt.kinematics.link_poses
        end = chain.frame_to_idx[link]

        return {
            "one link": (
                (lambda x: poses(robot, x, link), ours),
                (lambda x: chain.forward_kinematics_tensor(x)[end], chain.n_joints),
            ),
            "all links": (
                (lambda x: poses(robot, x), ours),
                (tree.forward_kinematics_tensor, tree.n_joints),
            ),
            "Jacobian": (
                (lambda x: qt.kinematics.link_jacobian(robot, x, link), ours),
                (chain.jacobian_tensor, chain.n_joints),
            ),
        }

    def disagreement(self):
        """Of the link's matrix and Jacobian, if no joint of its chain is a mimic."""
        names, x = (
            self.chain.get_joint_parameter_names(),
            normal(8, len(self.robot.joints)),
        )
        if not set(names) <= set(self.robot.joints):
            return None
        columns = list(map(self.robot.joints.index, names))
        tasks = self.tasks()
        (pose, _), (matrix, _) = tasks["one link"]
        (ours, _), (theirs, _) = tasks["Jacobian"]
        gaps = (
            qt.se3.to_matrix(pose(x)) - matrix(x[:, columns]),
            ours(x)[..., columns] - theirs(x[:, columns]),
        )
        return max(float(gap.abs().max()) for gap in gaps)


def call_of(task, function, joints, size):
    """Poses are timed with their gradient."""
    x = normal(size, joints).requires_grad_(task != "Jacobian")
    if not x.requires_grad:
        return lambda: function(x)
    cotangent = torch.randn_like(function(x))
    return lambda: torch.autograd.grad(function(x), x, cotangent)


def label(task):
    return task if task == "Jacobian" else f"{task}, with gradient"


def compared(name, size, calls, seconds):
    ours, theirs = interleaved(dict(enumerate(calls)), seconds).values()
    return name, size, ours * 1e6, theirs * 1e6, theirs / ours


def eager(both, options, wrapped=lambda f: f):
    """Eager PyTorch."""
    rows = (
        compared(
            label(task),
            size,
            [call_of(task, wrapped(f), n, size) for f, n in pair],
            options.seconds,
        )
        for task, pair in both.tasks().items()
        for size in SIZES[devices.name]
    )
    print_table(["Task", "Arms", "quatjax", "pytorch_kinematics", "Ratio"], rows)


def compiled(both, options):
    """Both under `torch.compile`."""
    eager(both, options, lambda f: torch.compile(f, dynamic=False))


def transformed(both, options):
    """quatjax under `torch.func`, where pytorch_kinematics cannot be mapped."""
    (pose, joints), _ = both.tasks()["one link"]

    def row(derivative, size):
        call = call_of("Jacobian", torch.func.vmap(derivative(pose)), joints, size)
        seconds = interleaved({0: call}, options.seconds)[0]
        return f"vmap({derivative.__name__}(one link))", size, seconds * 1e6

    rows = (
        row(x, size)
        for x in (torch.func.jacrev, torch.func.jacfwd)
        for size in SIZES[devices.name]
    )
    print_table(["Task", "Arms", "quatjax"], rows)


def seconds_of_a_first_call(path, link, task, side):
    function, joints = Contenders(path, link).tasks()[task][side]
    return timed(lambda: call_of(task, function, joints, 1024)())[1]


def first_calls(both, options):
    """Seconds of the first call in a new process."""
    rows = (
        [
            label(task),
            *(
                in_new_process(seconds_of_a_first_call, options.urdf, both.link, task, side)
                for side in range(2)
            ),
        ]
        for task in both.tasks()
    )
    print_table(["Task", "quatjax", "pytorch_kinematics"], rows)


def in_jax(both, options):
    """quatjax under `jax.jit`."""
    robot, poses = both.robot, qj.kinematics.link_poses
    functions = {
        "one link": jax.value_and_grad(lambda x: (poses(robot, x, both.link) ** 3).sum()),
        "all links": jax.value_and_grad(lambda x: (poses(robot, x) ** 3).sum()),
        "Jacobian": lambda x: qj.kinematics.link_jacobian(robot, x, both.link),
    }

    def row(task, size):
        x = jax.random.normal(jax.random.key(0), (size, len(robot.joints)))
        call = finished(jax.jit(functions[task]), x)
        first = timed(call)[1]
        return label(task), size, 1e6 * interleaved({0: call}, options.seconds)[0], first

    rows = (row(task, size) for task in functions for size in SIZES[devices.name])
    print_table(["Task", "Arms", "quatjax", "Seconds to compile"], rows)


SECTIONS = {x.__name__: x for x in (eager, first_calls, transformed, in_jax, compiled)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("urdf", nargs="?", help="by default, the arm of examples/arm.py")
    parser.add_argument("--link", help="by default, the end of the longest chain")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--seconds", type=float, default=1.0, help="for each row")
    devices.add_option(parser)
    options = parser.parse_args()
    devices.use(options.device)
    both = Contenders(options.urdf, options.link)
    print(f"{machine()}, PyTorch {torch.__version__}; {both.robot}, link {both.link!r}")
    if (gap := both.disagreement()) is not None:
        print(f"The libraries' results differ by {gap:.1e} at most.")
    for name in options.sections:
        print(f"\n## {name}\n\n{SECTIONS[name].__doc__}\n")
        SECTIONS[name](both, options)


if __name__ == "__main__":
    main()
