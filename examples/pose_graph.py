"""Optimise a pose graph with Adam in the tangent space, or with the sparse solver."""

import argparse
import dataclasses

import jax
import numpy as np
import optax

import quatjax as qj
from quatjax import se3

from common import add_plot_option, minimize, one_line_errors, save


def made_up_graph(laps=6, per_lap=25, noise=0.02, seed=0):
    """A helix with noisy odometry and a link from each pose to the one a lap below.

    Returns the graph, with its poses from odometry alone, and the true poses.
    """
    count, rng = laps * per_lap, np.random.default_rng(seed)
    rows = np.arange(count)
    truth = se3.exp(np.outer(rows, [1, 0, 1 / per_lap, 0, 0, 2 * np.pi / per_lap]))
    edges = np.r_[np.c_[rows[:-1], rows[1:]], np.c_[rows[:-per_lap], rows[per_lap:]]]
    exact = se3.compose(se3.inverse(truth[edges[:, 0]]), truth[edges[:, 1]])
    measurements = se3.retract(exact, noise * rng.normal(size=(len(edges), 6)))

    def advance(pose, step):
        return se3.compose(pose, step), pose

    _, poses = jax.lax.scan(advance, truth[0], measurements[:count])
    information = np.tile(np.eye(6) / noise**2, (len(edges), 1, 1))
    arrays = map(np.asarray, (poses, edges, measurements))
    return qj.posegraph.PoseGraph(
        rows, *arrays, information, np.zeros(count, bool)
    ), np.asarray(truth)


def by_adam(graph, steps, learning_rate):
    def cost(params, _):
        poses = params.wxyz_xyz
        held = jax.numpy.where(graph.fixed[:, None], jax.lax.stop_gradient(poses), poses)
        return qj.posegraph.cost(graph, held)

    optimizer = qj.optim.riemannian(
        optax.adam(optax.cosine_decay_schedule(learning_rate, max(steps, 1)))
    )
    return minimize(cost, qj.Pose(graph.poses), optimizer, steps, "Adam").wxyz_xyz


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a g2o file; by default a made-up graph")
    parser.add_argument(
        "--solver", choices=["adam", "lm"], default="adam", help="lm is Levenberg-Marquardt"
    )
    parser.add_argument("--steps", type=int, default=4000, help="of Adam")
    parser.add_argument("--learning-rate", type=float, default=0.05, help="of Adam")
    parser.add_argument(
        "--loss", choices=["huber", "cauchy", "truncated"], help="for the lm solver"
    )
    parser.add_argument("--output", metavar="FILE", help="write the result as g2o")
    add_plot_option(parser)
    options = parser.parse_args(argv)
    if options.loss and options.solver != "lm":
        parser.error("--loss needs --solver lm")

    with jax.enable_x64(True), one_line_errors():
        graph = qj.io.read_g2o(options.file) if options.file else made_up_graph()[0]
        print(f"{len(graph.poses)} poses, {len(graph.edges)} edges")
        print(f"cost before: {qj.posegraph.cost(graph):.4f}")
        if options.solver == "lm":
            poses, cost, steps, converged = qj.posegraph.solve(
                graph, loss=options.loss, progress=True
            )
            print(f"{'converged' if converged else 'did not converge'} in {steps} steps")
        else:
            poses = by_adam(graph, options.steps, options.learning_rate)
            cost = qj.posegraph.cost(graph, poses)
        print(f"cost after: {cost:.4f}")
        if options.output:
            qj.io.write_g2o(options.output, dataclasses.replace(graph, poses=poses))
        if options.plot:
            save(qj.plot.pose_graph(graph, poses), options.plot)


if __name__ == "__main__":
    main()
