"""Inverse kinematics by `fit` beside pytorch_kinematics, in eager PyTorch and float32.

Each of 100 targets gets the same 10 random starts within the limits, and 30 steps. A start
counts if it ends within the limits, a millimetre and 0.01 rad from its target.
"""

import argparse
import functools

import pytorch_kinematics as pk
import torch

import quatjax.torch as qt

import devices
from devices import put
from robots import Contenders
from timing import in_new_process, interleaved, machine, print_table, timed

TARGETS, STARTS, STEPS = 100, 10, 30
PEERS = {
    "pytorch_kinematics": {},
    "the same, clamped at each step": {"clamp_to_limits": True},
    "the same, to the first success": {"early_stopping_any_converged": True},
}


class Task:
    def __init__(self, path, link):
        both = Contenders(path, link)
        self.robot, self.link, self.chain = both.robot, both.link, both.chain
        self.columns = [
            *map(self.robot.joints.index, self.chain.get_joint_parameter_names())
        ]
        self.places = put(torch.tensor(self.columns))
        limits = (
            put(torch.tensor(x).float()) for x in (self.robot.lower, self.robot.upper)
        )
        self.bounds = [x[self.columns] for x in limits]
        lower, upper = (x.nan_to_num(None, torch.pi, -torch.pi) for x in self.bounds)
        shares = torch.rand(TARGETS + STARTS, len(lower), generator=torch.manual_seed(0))
        goals, self.starts = lower.lerp(upper, put(shares)).split([TARGETS, STARTS])
        self.targets = self.hand(goals)

    def hand(self, angles):
        """Joints outside the link's chain stay at zero."""
        whole = angles.new_zeros(*angles.shape[:-1], len(self.robot.joints))
        whole = whole.index_copy(-1, self.places, angles)
        return qt.kinematics.link_poses(self.robot, whole, self.link)

    def error(self, angles, target):
        return qt.se3.difference(target, self.hand(angles))

    def by_fit(self, steps=STEPS):
        starts, targets = (
            self.starts.repeat(TARGETS, 1),
            self.targets.repeat_interleave(STARTS, 0),
        )
        found = qt.fit(
            self.error, starts, targets, bounds=self.bounds, max_iterations=steps
        )
        return found.values.view(TARGETS, STARTS, -1)

    def by_peer(self, **options):
        solver = pk.PseudoInverseIK(
            self.chain, max_iterations=STEPS, retry_configs=self.starts, **options
        )
        return solver.solve(pk.Transform3d(matrix=qt.se3.to_matrix(self.targets))).solutions

    def successes(self, angles):
        shift, turn = self.error(angles, self.targets[:, None]).split(3, -1)
        is_inside = (
            (angles >= self.bounds[0] - 1e-6) & (angles <= self.bounds[1] + 1e-6)
        ).all(-1)
        is_there = is_inside & (shift.norm(dim=-1) < 1e-3) & (turn.norm(dim=-1) < 1e-2)
        return int(is_there.any(1).sum()), int(is_there.sum())

    def calls(self):
        peers = {k: functools.partial(self.by_peer, **x) for k, x in PEERS.items()}
        return {
            "`fit`": self.by_fit,
            "`fit`, 1,000 steps": lambda: self.by_fit(1000),
            **peers,
        }


def seconds_of_a_first_call(path, link, name):
    return timed(Task(path, link).calls()[name])[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("urdf", nargs="?", help="by default, the arm of examples/arm.py")
    parser.add_argument("--link", help="by default, the end of the longest chain")
    parser.add_argument("--seconds", type=float, default=6.0)
    devices.add_option(parser)
    options = parser.parse_args()
    devices.use(options.device)
    task = Task(options.urdf, options.link)
    print(f"{machine()}, {torch.get_num_threads()} threads; link {task.link!r}\n")
    times = interleaved(calls := task.calls(), options.seconds, 3)
    rows = [
        [
            name,
            *task.successes(call()),
            times[name] * 1e3,
            times[name] / times["`fit`"],
            in_new_process(seconds_of_a_first_call, options.urdf, task.link, name),
        ]
        for name, call in calls.items()
    ]
    print_table(["solver", "targets", "starts", "ms", "over `fit`", "first call, s"], rows)


if __name__ == "__main__":
    main()
