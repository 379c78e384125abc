"""A start for the solver by chordal relaxation (Carlone et al. 2015)."""

from typing import Any

import numpy as np

from quatjax._api.host import Floats
from quatjax._backends.jax.host import in_float64
from quatjax._geometry.so3.action import to_matrix
from quatjax._geometry.so3.eigen import nearest_rotation
from quatjax._solver.definite import diagonalized
from quatjax._solver.sparse_direct.pattern import Pattern, Tuples
from quatjax.posegraph._edges import connected_parts
from quatjax.posegraph._graph import PoseGraph

_DAMPING = 1e-15  # of the diagonal: a few epsilons, for weights that differ by more


class _Linear:
    """Linear least squares on three rows of unknowns for each pose."""

    def __init__(self, edges: Any, held: Any) -> None:
        read, count = Tuples(edges, (3, 3)), len(held)
        self._edges, self._held = edges, held
        self._unknowns = read.unknowns(3 * np.arange(count))
        self._pattern = Pattern(np.full(count, 3), ~held, [(read, read)])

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
        pattern, steps = self._pattern, np.zeros((3 * len(x), x.shape[2]))
        entries = pattern.summed([weighted @ jacobian])
        diagonal = entries[pattern.diagonal]
        entries[pattern.diagonal] += np.where(diagonal == 0, 1, _DAMPING * abs(diagonal))
        rhs = np.stack(sums, 1, dtype=float)[pattern.unknowns]
        steps[pattern.unknowns] = pattern.solver(entries)(rhs)
        return x - steps.reshape(x.shape)


def _definite(block: Floats, overall: Floats) -> Floats:
    """`block` plus a little, so that directions that no edge measures get a start too."""
    size = np.trace(block, axis1=1, axis2=2)
    padded: Floats = block + 1e-6 * np.where(size > 0, size, overall)[
        :, None, None
    ] * np.eye(3)
    return padded


def chordal_poses(graph: PoseGraph, trusted: Any = None) -> Floats:
    """Rotations from the linear problem on their matrices, and then translations.

    With a mask of `trusted` edges, the others only place the parts that those leave apart.
    """
    given, held, edges, measurements, information = map(
        np.asarray,
        (graph.poses, graph.fixed, graph.edges, graph.measurements, graph.information),
    )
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
