"""Close a monocular loop whose scale has drifted: similarities can, and poses cannot.

One camera measures each step only in the units of its last, so its map shrinks or grows
as it goes (Strasdat, Montiel and Davison 2010).
"""

import argparse

import jax
import numpy as np

import quatjax as qj
from quatjax import se3, sim3

from common import add_plot_option, one_line_errors, save

NOISE = 0.002


def made_up_loop(count=120):
    """An oval with a radius of about 20 m."""
    turns = np.linspace(0, 2 * np.pi, count, endpoint=False)
    places = np.c_[25 * np.sin(turns), 15 * (1 - np.cos(turns)), 0 * turns]
    return np.asarray(se3.from_parts(qj.from_rotvec(np.outer(turns, [0, 0, 1])), places))


def measured(truth, drift):
    """The edges, with one from the last pose to the first, and a similarity for each.

    Odometry cannot see that its unit changes. Matching the map's two ends can.
    """
    rows = np.arange(len(truth))
    edges = np.c_[rows, np.roll(rows, -1)]
    frames = sim3.from_parts(*se3.to_parts(truth), drift ** (rows / rows[-1]))
    steps = sim3.compose(sim3.inverse(frames), frames[edges[:, 1]]).at[:-1, 7].set(1)
    return edges, sim3.retract(
        steps, np.random.default_rng(0).normal(0, NOISE, (len(rows), 7))
    )


def closed(group, marker, start, edges, steps):
    def residual(a, b, step):
        (seen,) = jax.tree.leaves(a.inverse() @ b)
        return group.difference(step, seen) / NOISE

    term = qj.least_squares.Term(
        residual, [("x", edges[:, 0]), ("x", edges[:, 1])], (steps,)
    )
    first = np.arange(len(start)) == 0
    result = qj.least_squares.solve([term], {"x": marker(start)}, fixed={"x": first})
    return jax.tree.leaves(result.variables)[0]


def maps(truth, drift):
    edges, steps = measured(truth, drift)
    first = sim3.from_parts(*se3.to_parts(truth[0]), 1)
    _, odometry = jax.lax.scan(lambda x, step: (sim3.compose(x, step), x), first, steps)
    return {
        "odometry": odometry,
        "poses": closed(se3, qj.Pose, odometry[:, :7], edges, steps[:, :7]),
        "similarities": closed(sim3, qj.Similarity, odometry, edges, steps),
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="the true trajectory; by default an oval")
    parser.add_argument("--drift", type=float, default=2, help="of the unit, over the loop")
    add_plot_option(parser)
    options = parser.parse_args(argv)
    if not options.drift > 0:
        parser.error(f"--drift must be positive, got {options.drift}")

    with jax.enable_x64(True), one_line_errors():
        truth = (
            qj.io.read_trajectory(options.file).poses if options.file else made_up_loop()
        )
        if len(truth) < 3:
            raise ValueError(f"a loop needs three poses or more, got {len(truth)}")
        found = maps(truth, options.drift)
        for name, x in found.items():
            error = np.sqrt(((x[:, 4:7] - truth[:, 4:]) ** 2).sum(1).mean())
            print(f"{name}: {error:.3f} m RMS from the truth")
        if options.plot:
            ax = qj.plot.trajectory(truth, label="truth")
            for name, x in found.items():
                qj.plot.trajectory(x[:, :7], ax, label=name)
            save(ax, options.plot)


if __name__ == "__main__":
    main()
