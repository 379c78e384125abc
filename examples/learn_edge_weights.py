"""Learn which edges of a pose graph to trust, by differentiating through the solver.

Some loop closures are wrong. A survey gives the true position of every third pose, and
the gradient of the error against it, through `solve`, turns their weights down.
"""

import argparse
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

import quatjax as qj

from common import add_plot_option, minimize, save
from pose_graph import made_up_graph


def learn(steps):
    graph, truth = made_up_graph(laps=4, per_lap=12, noise=0.005)
    rng = np.random.default_rng(1)
    closures = np.flatnonzero(np.diff(graph.edges)[:, 0] != 1)
    wrong = np.isin(np.arange(len(graph.edges)), rng.choice(closures, 5, replace=False))
    errors = wrong[:, None] * rng.normal(size=(len(wrong), 6)) * np.repeat([0.5, 0.1], 3)
    graph = dataclasses.replace(
        graph, measurements=np.asarray(qj.se3.retract(graph.measurements, errors))
    )

    def solved(log_weights):
        weights = jnp.ones(len(wrong)).at[closures].set(jnp.exp(log_weights))
        information = weights[:, None, None] * graph.information
        return qj.posegraph.solve(dataclasses.replace(graph, information=information)).poses

    def survey_error(log_weights, _):
        return jnp.log(jnp.mean((solved(log_weights)[::3, 4:] - truth[::3, 4:]) ** 2))

    start = jnp.zeros(len(closures))
    learnt = minimize(survey_error, start, optax.sgd(2.0), steps, "weights")
    return (
        truth,
        {"before": solved(start), "after": solved(learnt)},
        np.exp(learnt),
        wrong[closures],
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    with jax.enable_x64(True):
        truth, results, weights, wrong = learn(options.steps)
    for label, poses in results.items():
        error = np.sqrt(((poses[:, 4:] - truth[:, 4:]) ** 2).sum(1).mean())
        print(f"RMS position error {label}: {error:.4f} m")
    print(f"median weight of the sound closures: {np.median(weights[~wrong]):.4f}")
    print(f"median weight of the wrong closures: {np.median(weights[wrong]):.4f}")
    if options.plot:
        axes = None
        for label, poses in {"truth": truth, **results}.items():
            axes = qj.plot.trajectory(poses, axes, label=label)
        save(axes, options.plot)


if __name__ == "__main__":
    main()
