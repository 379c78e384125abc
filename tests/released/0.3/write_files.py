"""Writes the files beside it. Run it with commit 9530337 installed, and no later one."""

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
earlier = pickle.loads((here.parent / "0.2" / "objects.pickle").read_bytes())
graph, run, features = (earlier[k] for k in ("graph", "run", "features"))
qj.io.write_bal(here / "bundle.bal.bz2", earlier["bundle"])
qj.io.write_g2o(here / "graph.g2o", graph)
qj.io.write_g2o(here / "graph.g2o.gz", graph)
for format in ("tum", "kitti", "euroc"):
    qj.io.write_trajectory(here / f"run.{format}", run, format)
flat = qj.posegraph.PoseGraph(
    [0, 1], np.eye(7)[[0, 0]], [[0, 1]], [[0.8, 0, 0, 0.6, 1, 2, 0]], [np.eye(6)], [1, 0]
)
qj.io.write_g2o(here / "planar.g2o", flat, planar=True)

heads = [
    qj.nn.RotationHead(4, "6d", key=jax.random.key(0)),
    qj.nn.PoseHead(4, key=jax.random.key(1)),
    qj.nn.FisherHead(4, key=jax.random.key(2)),
    qj.nn.RotationHead(4, count=2, key=jax.random.key(3)),
]
markers = jax.tree.map(jax.numpy.asarray, earlier["markers"])
optimizer = qj.optim.riemannian(optax.adam(0.1))
gradient = jax.tree.map(lambda x: x[:, ::-1] + 1, markers)
state = optimizer.update(gradient, optimizer.init(markers), markers)[1]
term = qj.least_squares.Term(operator.sub, [("x", [0, 0])], ([[1.0], [3.0]],), loss="huber")
result = qj.least_squares.solve([term], {"x": [[0.0]]})
solutions = [qj.posegraph.solve(graph, loss=loss) for loss in (None, "cauchy")]
eqx.tree_serialise_leaves(here / "leaves.eqx", (heads, markers, state, result, solutions))

# The second problem is invalid, so that `converged` holds both values.
seen = np.array([[1, 2, 3], [np.nan, 0, 0]], "float32")
readings = [np.tile(np.float32(x), (4, 1)) for x in ([0, 0, 0], [0, 0, 2])]
results = (
    qj.fit(operator.sub, np.zeros((2, 1), "float32"), seen),
    qj.kinematics.preintegrate(*readings, 0.25, gyro_noise=0.1, accel_noise=0.2),
)
eqx.tree_serialise_leaves(here / "results.eqx", results)
torch.save(
    (
        qt.fit(operator.sub, torch.zeros(2, 1), torch.tensor(seen)),
        qt.kinematics.preintegrate(*readings, 0.25, gyro_noise=0.1, accel_noise=0.2),
    ),
    here / "results.pt",
)

stored = {
    "features": features,
    "heads": heads,
    "predictions": [head(features) for head in heads],
    "markers": markers,
    "state": state,
    "gradient": gradient,
    "updates": optimizer.update(gradient, state, markers)[0],
    "term": term,
    "terms": [
        qj.least_squares.prior("x", [0], [[1.0]], [[4.0]]),
        qj.least_squares.between("x", [0], [1], [[2.0]], [[1.0]], loss="huber"),
        qj.least_squares.Term(operator.sub, [("x", [1])], shared=([5.0],)),
    ],
    "result": result,
    "results": results,
    "graph": graph,
    "solutions": solutions,
    "weights": [x.weights for x in solutions],
    "run": run,
    "bundle": earlier["bundle"],
    "images": qj.io.ColmapImages(np.array([7]), ["a.jpg"], np.array([1]), graph.poses[:1]),
    "alignment": qj.align_points(np.eye(3), 2 * np.eye(3), scale=True),
    "axes": qj.stats.principal_geodesics(rng.normal(size=(9, 4))),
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
