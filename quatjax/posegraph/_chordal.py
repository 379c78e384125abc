"""A start for the solver by chordal relaxation (Carlone et al. 2015)."""

from typing import Any

import numpy as np

from quatjax._backends.jax_host import in_float64
from quatjax._ground.host import Floats
from quatjax._maps.action import to_matrix
from quatjax._maps.eigen import nearest_rotation
from quatjax.least_squares._host.equations import Equations, Layout
from quatjax.least_squares._host.schur import diagonalized
from quatjax.least_squares._problem import Problem
from quatjax.posegraph._edges import POSES, connected_parts


class _Linear:
    """Linear least squares on three rows of unknowns for each pose."""

    def __init__(self, edges: Any, held: Any) -> None:
        layout = Layout({POSES: (held, 3)})
        read = layout.read([POSES] * 2, edges.T)
        self._edges, self._held, self._unknowns = edges, held, read.unknowns(layout.starts)
        self._equations = Equations(layout, [read])

    def solved(
        self, transport: Floats, weight: Floats, offset: Floats, x: Floats
    ) -> Floats:
        """The x, given at held poses, with the least weighted Σ ‖xⱼ − T xᵢ − offset‖²."""
        x = np.where(self._held[:, None, None], x, 0)
        jacobian = np.concatenate(
            [-transport, np.broadcast_to(np.eye(3), transport.shape)], 2
        )
        start, end = self._edges.T
        weighted = jacobian.mT @ weight
        pulls = weighted @ (x[end] - transport @ x[start] - offset)
        sums = [
            np.bincount(self._unknowns.ravel(), pulls[..., k].ravel(), 3 * len(x))
            for k in range(x.shape[2])
        ]
        factor = self._equations.factorised([lambda *_: weighted @ jacobian], 1e-15)
        return x - factor.solve(np.stack(sums, 1, dtype=float)).reshape(x.shape)


def _definite(block: Floats, overall: Floats) -> Floats:
    """`block` plus a little, so that directions that no edge measures get a start too."""
    size = np.trace(block, axis1=1, axis2=2)
    padded: Floats = block + 1e-6 * np.where(size > 0, size, overall)[
        :, None, None
    ] * np.eye(3)
    return padded


def chordal_poses(problem: Problem, trusted: Any = None) -> Floats:
    """Rotations from the linear problem on their matrices, and then translations.

    With a mask of `trusted` edges, the others only place the parts that those leave apart.
    """
    (term,), given, held = problem.terms, problem.values[POSES], problem.fixed[POSES]
    edges, measurements, information = np.stack(term.rows, 1), term.data[0], term.metric
    if trusted is not None:
        is_stiff = np.linalg.eigvalsh(information[trusted])[:, 0] > 0
        start, end = connected_parts(edges[trusted][is_stiff], len(held))[edges].T
        used = trusted | (start != end)
        information = information * np.where(trusted, 1, 1e-12)[:, None, None]
        edges, measurements, information = (
            edges[used],
            measurements[used],
            information[used],
        )
    linear = _Linear(edges, held)
    overall = np.trace(information, axis1=1, axis2=2)
    turns = in_float64(to_matrix, measurements[:, :4])

    # One number has to stand for each edge's rotation block: its harmonic mean.
    present = overall > 0
    stiffness = np.zeros(len(overall))
    rows, pivots = diagonalized(_definite(information[:, 3:, 3:], overall)[present])
    stiffness[present] = 3 / np.einsum("eij,eij,ei->e", rows, rows, 1 / pivots)
    matrices = in_float64(to_matrix, given[:, :4]).mT
    weight = stiffness[:, None, None] * np.eye(3)
    relaxed = linear.solved(turns.mT, weight, np.zeros_like(turns), matrices)
    q = in_float64(nearest_rotation, relaxed.mT)

    starts = in_float64(to_matrix, q)[edges[:, 0]]
    frames = starts @ turns
    weight = frames @ _definite(information[:, :3, :3], overall) @ frames.mT
    # About a held pose, so that map coordinates in the millions lose nothing.
    origin = given[held][:1, 4:]
    shifts = linear.solved(
        np.broadcast_to(np.eye(3), turns.shape),
        weight,
        starts @ measurements[:, 4:, None],
        (given[:, 4:] - origin)[..., None],
    )
    poses = np.concatenate([q, shifts[..., 0] + origin], 1)
    return np.where(held[:, None], given, poses)
