"""Writes the files beside it. Run it with commit 96e4352 installed, and no later one."""

import pickle
from pathlib import Path

import numpy as np
import torch

import quatjax as qj
import quatjax.torch as qt

here = Path(__file__).parent
torch.manual_seed(0)
features, heads, wanted = torch.randn(3, 4), {}, {}
for kind in (qt.nn.RotationHead, qt.nn.PoseHead):
    for representation in ("9d", "6d", "10d", "quaternion", "rotvec"):
        name = f"{kind.__name__} {representation}"
        heads[name] = head = kind(4, representation)
        with torch.no_grad():
            head.weight.normal_()
            result = head(features)
            loss = head.loss(features, result.flip(0), group="D2")
        wanted[name] = {"state": head.state_dict(), "result": result, "loss": loss}
torch.save(heads, here / "heads.pt")
torch.save({"features": features, "heads": wanted}, here / "checkpoints.pt")

results = [
    qj.Alignment(np.arange(7.0), np.float64(2)),
    qj.stats.PrincipalGeodesics(np.eye(4)[0], np.eye(3), np.ones(3)),
    qj.align_points,
    qj.nearest_symmetric,
]
(here / "results.pickle").write_bytes(pickle.dumps(results))
