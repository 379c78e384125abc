"""Tracing and compiling `fit` for an arm in JAX, over the same for its Jacobian.

A hundred targets from ten starts each, within the joints' limits. Each figure is CPU time
in seconds, in a new process. The last row has next to no residual, so it shows what the
solver itself takes.
"""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np

import quatjax as qj

from small_problems import LOWER, UPPER, hand_error
from timing import in_new_process, machine, print_table

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import arm


def by_hand():
    return hand_error, (LOWER, UPPER)


def link_poses():
    robot = arm.robot_of()

    def residual(angles, target):
        return qj.se3.difference(target, qj.kinematics.link_poses(robot, angles, "hand"))

    return residual, (robot.lower, robot.upper)


def trivial():
    return lambda angles, target: (angles * angles - target)[:6], (LOWER, UPPER)


def seconds(problem, of_fit):
    residual, bounds = problem()

    def solved(starts, targets):
        return qj.fit(residual, starts, (targets,), bounds=bounds, max_iterations=30)

    batch = jax.ShapeDtypeStruct((1000, 7), np.float32)
    jax.jit(abs).lower(batch).compile()  # the compiler starts up
    start = time.process_time()
    function = solved if of_fit else jax.vmap(jax.jacfwd(residual))
    jax.jit(function).lower(batch, batch).compile()
    return time.process_time() - start


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"{machine()}\n")
    table = []
    for problem in (by_hand, link_poses, trivial):
        fit, jacobian = (in_new_process(seconds, problem, x) for x in (True, False))
        table.append([problem.__name__, fit, jacobian, fit / jacobian])
    print_table(["residual", "`fit`", "`vmap(jacfwd(residual))`", "ratio"], table)


if __name__ == "__main__":
    main()
