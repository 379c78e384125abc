"""Writes the files beside it. Run it with commit 96e4352 installed, and no later one."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import quatjax as qj

here = Path(__file__).parent
graph = pickle.loads((here / "posegraph.pickle").read_bytes())[0]
run = qj.io.Trajectory(1403715524.25 + np.arange(3) / 8, graph.poses)
qj.io.write_g2o(here / "graph.g2o", graph)
qj.io.write_g2o(here / "graph.g2o.gz", graph)
for format in ("tum", "kitti", "euroc"):
    qj.io.write_trajectory(here / f"run.{format}", run, format)

features, heads = np.linspace(-9, 9, 8, dtype="float32").reshape(2, 4), []
for kind in (qj.nn.RotationHead, qj.nn.PoseHead):
    for name in ("9d", "6d", "10d", "quaternion", "rotvec"):
        heads.append(kind(4, name, key=jax.random.key(len(heads))))
markers = qj.Rotation(graph.poses[:, :4]), qj.Pose(graph.poses)
eqx.tree_serialise_leaves(here / "heads.eqx", (heads, markers))
stored = {
    "features": features,
    "heads": heads,
    "predictions": [head(features) for head in heads],
    "markers": markers,
    "run": run,
    "report": qj.check.gradients(lambda x: x * jax.lax.stop_gradient(x), 1.0, order=1),
}
(here / "objects.pickle").write_bytes(pickle.dumps(jax.device_get(stored)))
