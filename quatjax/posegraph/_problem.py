"""A pose graph on the host in float64, and the derivatives of its edges' costs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax import se3
from quatjax._backends.jax_host import in_float64
from quatjax._ground.host import Floats, warn
from quatjax._maps.rigid import join_pose, relative_motion, split_pose
from quatjax.posegraph._graph import (
    Loss,
    PoseGraph,
    nudged,
    residuals,
    robust,
    squared_norms,
)
from quatjax.posegraph._sparse import NormalEquations, held_poses


def semidefinite(information: Floats) -> tuple[Floats, Floats, Floats]:
    """The symmetric part with negative eigenvalues set to zero, and its eigensystem.

    Where nothing is set to zero the eigensystem is that of the identity.
    """
    matrices = 0.5 * (information + information.mT)
    values, vectors = np.ones(matrices.shape[:2]), np.tile(np.eye(6), (len(matrices), 1, 1))
    # Most matrices are diagonally dominant, and need no decomposition.
    doubtful = np.flatnonzero(
        (2 * matrices.diagonal(0, 1, 2) < np.abs(matrices).sum(2)).any(1)
    )
    found_values, found_vectors = np.linalg.eigh(matrices[doubtful])
    negative = found_values[:, 0] < -1e-14 * np.abs(found_values).max(1)
    rows = doubtful[negative]
    values[rows], vectors[rows] = found_values[negative], found_vectors[negative]
    matrices[rows] = (vectors[rows] * np.maximum(values[rows], 0)[:, None]) @ vectors[
        rows
    ].mT
    return matrices, values, vectors


def _edge_jacobians(
    start: Array, end: Array, measured: Array
) -> tuple[Array, Array, Array]:
    """The residuals, their Jacobians in the steps at `end`, and Ad(Xⱼ⁻¹ Xᵢ)."""
    r = residuals(start, end, measured)
    back = relative_motion(split_pose(end), split_pose(start))
    return r, se3.jacobian(r, inverse=True), se3.adjoint(join_pose(back))


@functools.cache
def _robust_with_slope(loss: Loss) -> Callable[[Array, Array], tuple[Array, Array]]:
    return lambda square, scale: jax.jvp(
        lambda x: robust(x, loss, scale), (square,), (jnp.ones_like(square),)
    )


@functools.cache
def _edge_hessians(loss: Loss) -> Callable[..., Array]:
    def cost(
        steps: Array,
        start: Array,
        end: Array,
        measured: Array,
        information: Array,
        scale: Array,
    ) -> Array:
        r = residuals(nudged(start, steps[:6]), nudged(end, steps[6:]), measured)
        return 0.5 * robust(squared_norms(r, information), loss, scale)

    return lambda *edge: jax.vmap(jax.hessian(cost))(jnp.zeros((len(edge[0]), 12)), *edge)


class Linearization(NamedTuple):
    poses: Floats
    cost: float
    gradient: Floats
    gauss_newton: Callable[[], Floats]
    """The `(E, 12, 12)` terms of the approximate Hessian, made only when asked for."""


class Problem:
    """What `solve` minimises."""

    def __init__(self, graph: PoseGraph, loss: Loss = None, scale: float = 1.0) -> None:
        self.poses = np.array(graph.poses, np.float64)
        self.edges = np.asarray(graph.edges, np.int64)
        self.measurements = np.asarray(graph.measurements, np.float64)
        self.information, self.eigenvalues, self.eigenvectors = semidefinite(
            np.asarray(graph.information, np.float64)
        )
        self.loss, self._scales = loss, np.full(len(self.edges), float(scale))
        informative = self.edges[self.information.any((1, 2))]
        self.held = held_poses(informative, np.asarray(graph.fixed, bool))
        self.equations = NormalEquations(self.edges, self.held)

    def warn_if_indefinite(self) -> None:
        if count := np.count_nonzero(self.eigenvalues[:, 0] < 0):
            warn(
                f"posegraph.solve: {count} of {len(self.edges)} information matrices have "
                "negative eigenvalues, which are set to zero"
            )

    def rounding_cost(self, poses: Floats) -> float:
        """The cost that rounding the poses can cause by itself."""
        reach = np.abs(poses[:, 4:]).max(initial=0)
        errors = np.finfo(np.float64).eps * np.repeat([reach, 1.0], 3)
        return float(8 * self.information.diagonal(0, 1, 2).sum(0) @ errors**2)

    def moved(self, poses: Floats, steps: Floats) -> Floats:
        return np.where(self.held[:, None], poses, in_float64(se3.retract, poses, steps))

    def _per_edge(self, poses: Floats) -> tuple[Floats, Floats, Floats]:
        return poses[self.edges[:, 0]], poses[self.edges[:, 1]], self.measurements

    def linearized(self, poses: Floats) -> Linearization:
        r, at_end, adjoint = in_float64(_edge_jacobians, *self._per_edge(poses))
        force = np.einsum("eij,ej->ei", self.information, r)
        costs, weights = np.maximum((r * force).sum(1), 0), np.ones(len(r))
        if self.loss:
            costs, weights = in_float64(_robust_with_slope(self.loss), costs, self._scales)
        pull = np.einsum("eji,ej->ei", at_end, force * weights[:, None])
        pulls = np.concatenate([-np.einsum("eji,ej->ei", adjoint, pull), pull], 1)

        def gauss_newton() -> Floats:
            jacobian = np.concatenate([-at_end @ adjoint, at_end], 2)
            terms: Floats = (
                jacobian.mT @ (self.information * weights[:, None, None]) @ jacobian
            )
            return terms

        return Linearization(
            poses, 0.5 * float(costs.sum()), self.equations.gathered(pulls), gauss_newton
        )

    def newton_solver(self, poses: Floats) -> Callable[[Floats], Floats]:
        """The inverse of the true Hessian, which the implicit function theorem needs."""
        edge = *self._per_edge(poses), self.information, self._scales
        return self.equations.solver(in_float64(_edge_hessians(self.loss), *edge), 1e-15)
