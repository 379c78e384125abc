"""The truncated loss on pose graphs with false loop closures, real ones or added."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

import quatjax as qj

from timing import machine, print_table, timed


def with_edges(graph, rows):
    fields = "edges", "measurements", "information"
    return dataclasses.replace(graph, **{k: getattr(graph, k)[rows] for k in fields})


def is_closure(graph):
    return np.abs(graph.edges[:, 0] - graph.edges[:, 1]) != 1


def with_false_closures(graph, share, seed=0):
    """That share of its closures more: between random poses, with any turn, within 5 m.

    Returns the graph, and the mask of its true edges.
    """
    rng, count = np.random.default_rng(seed), len(graph.edges)
    models = rng.choice(
        np.flatnonzero(is_closure(graph)), round(share * is_closure(graph).sum())
    )
    spoilt, poses = with_edges(graph, np.r_[:count, models]), len(graph.poses)
    starts = rng.integers(poses, size=len(models))
    spoilt.edges[count:] = np.c_[
        starts, (starts + rng.integers(2, poses - 1, len(models))) % poses
    ]
    turns = rng.normal(size=(len(models), 4))
    turns /= np.linalg.norm(turns, axis=1, keepdims=True)
    spoilt.measurements[count:] = np.c_[turns, rng.uniform(-5, 5, (len(models), 3))]
    return spoilt, np.arange(len(spoilt.edges)) < count


def true_edges(graph, path):
    """Odometry, and the closures whose two ids stand on a line of the file."""
    listed = {frozenset(pair) for pair in np.loadtxt(path, int).tolist()}
    return ~is_closure(graph) | [
        frozenset(x) in listed for x in graph.ids[graph.edges].tolist()
    ]


def examined(graph, is_true):
    """The columns of the table from the third on. Metres are RMS, from the true map."""
    wanted = qj.posegraph.solve(with_edges(graph, is_true)).poses
    solution, seconds = timed(lambda: qj.posegraph.solve(graph, loss="truncated"))
    distance = np.sqrt(((solution.poses - wanted)[:, 4:] ** 2).sum(1).mean())
    is_kept = solution.weights > 0
    counts = (is_kept & ~is_true).sum(), (~is_kept & is_true).sum()
    return (
        *counts,
        float(distance),
        solution.loss_scale,
        solution.iterations,
        solution.converged,
        seconds,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="a g2o file")
    parser.add_argument(
        "--true", metavar="FILE", help="its true closures, if some are false"
    )
    parser.add_argument(
        "--add",
        type=float,
        nargs="*",
        default=[],
        metavar="SHARE",
        help="of its true closures, as false ones",
    )
    options = parser.parse_args()
    graph, cases = qj.io.read_g2o(options.file), []
    if options.true:
        cases.append((graph, true_edges(graph, options.true)))
        graph = with_edges(*cases[0])
    cases += [with_false_closures(graph, share) for share in options.add]
    print(machine(), Path(options.file).stem, end="\n\n")
    header = [
        "true",
        "false",
        "false kept",
        "true lost",
        "metres off",
        "scale",
        "steps",
        "converged",
        "seconds",
    ]
    print_table(
        header, ([(x & is_closure(g)).sum(), (~x).sum(), *examined(g, x)] for g, x in cases)
    )


if __name__ == "__main__":
    main()
