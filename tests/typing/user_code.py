"""A user's code, for mypy and pyright. Each ignored line is wrong, and both must say so."""

from typing import Any, assert_type

import jax
import numpy as np
import torch
from matplotlib.axes import Axes
from numpy.typing import NDArray
from torch import Tensor

import quatjax as qj
import quatjax.torch as qt
from quatjax.torch import slerp
from quatjax.torch.distributions.fisher import log_prob
from quatjax.torch.losses import geodesic


def right_in_pytorch(q: Tensor, generator: torch.Generator) -> None:
    assert_type(slerp(q, [1, 0, 0, 0], 0.5, shortest=False), Tensor)
    assert_type(geodesic(np.ones(4), [[1.0, 0, 0, 0]]), Tensor)
    assert_type(log_prob(q, [(1, 0, 0), (0, 1, 0), (0, 0, 1)]), Tensor)
    assert_type(qt.se3.identity(3, torch.float64, device="cpu"), Tensor)
    assert_type(qt.random(generator, (5,), device=q.device), Tensor)
    assert_type(qt.distributions.igso3.sample(None, q, 0.5), Tensor)
    assert_type(qt.se3.to_parts(q), tuple[Tensor, Tensor])
    assert_type(qt.align_points(q, q).pose, Tensor)
    assert_type(qt.pnp(q, q, loss="huber").values, Tensor)
    assert_type(qt.fit(lambda x, y: x - y, q, (q,), bounds=(0, None)).values, Tensor)
    assert_type(qt.fit(qt.difference, (q, q), group="so3").values, tuple[Tensor, ...])
    assert_type(qt.stats.principal_geodesics(q).variances, Tensor)
    assert_type(qt.nearest_symmetric(q, q, "O"), Tensor)
    assert_type(qt.nearest_symmetric(q, q, "O", return_indices=True)[2], Tensor | None)
    assert_type(qt.kinematics.angular_velocity(lambda t: slerp(q, q, t), 0.5), Tensor)
    assert_type(qt.nn.RotationHead(4)(q), Tensor)
    assert_type(qt.nn.PoseHead(4).loss(q, np.ones(7), group="D2"), Tensor)
    assert_type(qt.nn.RotationParameter([1, 0, 0, 0])(), Tensor)
    assert_type(qt.check.gradients(qt.log, q).ok, bool)
    assert_type(qt.kinematics.preintegrate(q, q, 0.1, gyro_noise=q).covariance, Tensor)
    with qt.fusion(False):
        qt.wrap(qj.log)(q)


@qt.fuse("(4),(3)")
def height(q: Tensor, point: Tensor, *, scale: float = 1) -> tuple[Tensor, Tensor]:
    return scale * qt.rotate(q, point)[2], q[0] > 0


class Fusing(torch.nn.Module):
    @qt.fuse("(4)")
    def angle(self, q: Tensor) -> Tensor:
        return qt.angle(q)


def right_when_fused(q: Tensor) -> None:
    assert_type(height(q, q, scale=2), tuple[Tensor, Tensor])
    assert_type(Fusing().angle(q), Tensor)


def wrong_in_pytorch(q: Tensor) -> None:
    height(q)  # type: ignore[call-arg]
    height(q, q, scale="two")  # type: ignore[arg-type]
    qt.fuse(7)  # type: ignore[arg-type]
    qt.slerp(1, 2, 3, 4, 5, wrong=6)  # type: ignore[call-arg, arg-type]
    qt.slerp(q, q)  # type: ignore[call-arg]
    qt.slerp(q, q, "half")  # type: ignore[arg-type]
    qt.slrep(q, q, 0.5)  # type: ignore[attr-defined]
    qt.se3.expp(q)  # type: ignore[attr-defined]
    qt.Rotation(q)  # type: ignore[attr-defined]
    qt.log(jax.numpy.ones(4))  # type: ignore[arg-type]
    qt.pnp(q, q, loss="truncated")  # type: ignore[arg-type]
    qt.stats.mean(q, group="se4")  # type: ignore[arg-type]
    qt.random(0.5)  # type: ignore[arg-type]
    qt.identity(dtype=np.float32)  # type: ignore[arg-type]
    qt.exp_jacobian(q, frame="world")  # type: ignore[arg-type]
    qt.log(q).block_until_ready()  # type: ignore[attr-defined]
    qt.nn.RotationHead(4, "7d")  # type: ignore[arg-type]


def right_in_jax(q: jax.Array, term: qj.least_squares.Term) -> None:
    assert_type(qj.slerp(q, [1, 0, 0, 0], 0.5), jax.Array)
    assert_type(qj.nearest_symmetric(q, q, "O"), jax.Array)
    assert_type((qj.Pose(q) @ qj.Pose(q)).wxyz_xyz, jax.Array)
    result = qj.least_squares.solve([term], {"x": q})
    assert_type(result.cost, float | jax.Array)
    graph = qj.io.read_g2o("graph.g2o")
    assert_type(qj.posegraph.solve(graph).poses, NDArray[Any] | jax.Array)
    assert_type(qj.io.read_bal("bundle.txt").points, NDArray[Any] | jax.Array)
    assert_type(qj.plot.angular_errors(graph.poses[:, 0]), Axes)


def wrong_in_jax(q: jax.Array, graph: qj.posegraph.PoseGraph) -> None:
    qj.slrep(q, q, 0.5)  # type: ignore[attr-defined]
    qj.se3.expp(q)  # type: ignore[attr-defined]
    qj.slerp(q, q, 0.5, wrong=6)  # type: ignore[call-arg]
    qj.posegraph.solve(graph).iterations.upper()  # type: ignore[union-attr]
    len(qj.io.read_trajectory("kitti.txt").times)  # type: ignore[arg-type]
