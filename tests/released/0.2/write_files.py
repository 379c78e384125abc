"""Writes the files beside it. Run it with commit c42f0b1 installed, and no later one."""

import operator
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import torch

import quatjax as qj
import quatjax.torch as qt

here, rng = Path(__file__).parent, np.random.default_rng(0)
graph = pickle.loads((here.parent / "0.1" / "posegraph.pickle").read_bytes())[0]
run = qj.io.Trajectory(1403715524.25 + np.arange(3) / 8, graph.poses)
bundle = qj.io.Bundle(
    np.asarray(qj.se3.exp(rng.normal(size=(2, 6))), float),
    *rng.normal(size=(2, 2, 3)),
    np.array([[0, 1], [1, 0], [1, 1]]),
    rng.normal(size=(3, 2)),
)
qj.io.write_bal(here / "bundle.bal.bz2", bundle)
qj.io.write_g2o(here / "graph.g2o", graph)
qj.io.write_g2o(here / "graph.g2o.gz", graph)
for format in ("tum", "kitti", "euroc"):
    qj.io.write_trajectory(here / f"run.{format}", run, format)

features = np.linspace(-9, 9, 8, dtype="float32").reshape(2, 4)
heads = [
    qj.nn.RotationHead(4, "6d", key=jax.random.key(0)),
    qj.nn.PoseHead(4, key=jax.random.key(1)),
    qj.nn.FisherHead(4, key=jax.random.key(2)),
]
markers = (
    qj.Rotation(graph.poses[:, :4]),
    qj.Pose(graph.poses),
    qj.PlanarPose(qj.se2.from_se3(graph.poses)),
    qj.Similarity(np.c_[graph.poses, [1, 2, 3]]),
)
optimizer = qj.optim.riemannian(optax.adam(0.1))
gradient = jax.tree.map(lambda x: x[:, ::-1] + 1, markers)
state = optimizer.update(gradient, optimizer.init(markers), markers)[1]
term = qj.least_squares.Term(operator.sub, [("x", [0, 0])], ([[1.0], [3.0]],), loss="huber")
result = qj.least_squares.solve([term], {"x": [[0.0]]})
solutions = [qj.posegraph.solve(graph, loss=loss) for loss in (None, "cauchy")]
eqx.tree_serialise_leaves(here / "leaves.eqx", (heads, markers, state, result, solutions))
stored = {
    "features": features,
    "heads": heads,
    "predictions": [head(features) for head in heads],
    "markers": markers,
    "state": state,
    "gradient": gradient,
    "updates": optimizer.update(gradient, state, markers)[0],
    "term": term,
    "result": result,
    "graph": graph,
    "solutions": solutions,
    "weights": [x.weights for x in solutions],
    "run": run,
    "bundle": bundle,
    "alignment": qj.align_points(np.eye(3), 2 * np.eye(3), scale=True),
    "report": qj.check.gradients(lambda x: x * jax.lax.stop_gradient(x), 1.0, order=1),
    "error": qj.io.FormatError("run.txt:1: no rows"),
    "functions": [qj.se2.exp, qj.se3.exp, qj.sim3.exp, qj.symmetry_group],
}
(here / "objects.pickle").write_bytes(pickle.dumps(jax.device_get(stored)))

torch.manual_seed(0)
modules = {
    "RotationHead": qt.nn.RotationHead(4),
    "PoseHead": qt.nn.PoseHead(4),
    "FisherHead": qt.nn.FisherHead(4),
    "RotationParameter": qt.nn.RotationParameter(torch.rand(4)),
    "PoseParameter": qt.nn.PoseParameter(torch.rand(7)),
    "PlanarPoseParameter": qt.nn.PlanarPoseParameter(torch.rand(4)),
    "SimilarityParameter": qt.nn.SimilarityParameter(torch.rand(8)),
}
modules["PoseHead"].criterion = qt.losses.geodesic
inputs = {name: [torch.tensor(features)] * name.endswith("Head") for name in modules}
checkpoints = {
    name: {"state": x.state_dict(), "inputs": inputs[name], "result": x(*inputs[name]).data}
    for name, x in modules.items()
}
torch.save(modules, here / "modules.pt")
torch.save(checkpoints, here / "checkpoints.pt")
