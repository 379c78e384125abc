"""A start for the solver by chordal relaxation (Carlone et al. 2015)."""

import numpy as np

from quatjax._backends.jax_host import in_float64
from quatjax._ground.host import Floats
from quatjax._maps.action import to_matrix
from quatjax._maps.eigen import nearest_rotation
from quatjax.posegraph._problem import Problem


def _least_squares(
    problem: Problem, transport: Floats, weight: Floats, offset: Floats, x: Floats
) -> Floats:
    """The x, given at held poses, with the least weighted Σ ‖xⱼ − T xᵢ − offset‖²."""
    x = np.where(problem.held[:, None, None], x, 0)
    jacobian = np.concatenate([-transport, np.broadcast_to(np.eye(3), transport.shape)], 2)
    start, end = problem.edges.T
    weighted = jacobian.mT @ weight
    gradient = problem.equations.gathered(
        weighted @ (x[end] - transport @ x[start] - offset)
    )
    return x - problem.equations.solver(weighted @ jacobian, 1e-15)(gradient)


def _definite(block: Floats, overall: Floats) -> Floats:
    """`block` plus a little, so that directions that no edge measures get a start too."""
    size = np.trace(block, axis1=1, axis2=2)
    padded: Floats = block + 1e-6 * np.where(size > 0, size, overall)[
        :, None, None
    ] * np.eye(3)
    return padded


def chordal_poses(problem: Problem, trust: Floats | float = 1.0) -> Floats:
    """Rotations from the linear problem on their matrices, and then translations."""
    information = problem.information * np.reshape(trust, (-1, 1, 1))
    overall = np.trace(information, axis1=1, axis2=2)
    turns = in_float64(to_matrix, problem.measurements[:, :4])

    # One number has to stand for each edge's rotation block: its harmonic mean.
    present = overall > 0
    stiffness = np.zeros(len(overall))
    covariance = np.linalg.inv(_definite(information[:, 3:, 3:], overall)[present])
    stiffness[present] = 3 / np.trace(covariance, axis1=1, axis2=2)
    given = in_float64(to_matrix, problem.poses[:, :4]).mT
    weight = stiffness[:, None, None] * np.eye(3)
    relaxed = _least_squares(problem, turns.mT, weight, np.zeros_like(turns), given)
    q = in_float64(nearest_rotation, relaxed.mT)

    starts = in_float64(to_matrix, q)[problem.edges[:, 0]]
    frames = starts @ turns
    weight = frames @ _definite(information[:, :3, :3], overall) @ frames.mT
    # About a held pose, so that map coordinates in the millions lose nothing.
    origin = problem.poses[problem.held][:1, 4:]
    shifts = _least_squares(
        problem,
        np.broadcast_to(np.eye(3), turns.shape),
        weight,
        starts @ problem.measurements[:, 4:, None],
        (problem.poses[:, 4:] - origin)[..., None],
    )
    poses = np.concatenate([q, shifts[..., 0] + origin], 1)
    return np.where(problem.held[:, None], problem.poses, poses)
