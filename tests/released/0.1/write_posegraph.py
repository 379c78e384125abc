"""Writes the files beside it. Run it with commit 96e4352 installed, and no later one."""

import pickle
from pathlib import Path

import equinox as eqx
import numpy as np

from quatjax import posegraph

here, rng = Path(__file__).parent, np.random.default_rng(0)
poses, measurements = np.eye(7)[0] + 0.2 * rng.normal(size=(2, 3, 7))
edges, information = np.array([[0, 1], [1, 2], [0, 2]]), np.tile(np.eye(6), (3, 1, 1))
graph = posegraph.PoseGraph(
    np.arange(3), poses, edges, measurements, information, np.zeros(3, bool)
)
solution = posegraph.solve(graph)
stored = [graph, solution, posegraph.cost, posegraph.initialize, posegraph.solve]
(here / "posegraph.pickle").write_bytes(pickle.dumps(stored))
eqx.tree_serialise_leaves(here / "solution.eqx", solution)
