"""The host solver inside a JAX trace, differentiated by the implicit function theorem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax import se3
from quatjax._backends import xp
from quatjax._ground.host import Floats
from quatjax._maps.algebra import normalize
from quatjax.posegraph._graph import Loss, PoseGraph, jitted_cost, on_device, require_finite
from quatjax.posegraph._problem import Problem


def on_host(
    function: Callable[..., Any], like: Any, graph: PoseGraph, *extra: Array
) -> Any:
    """`function(graph, *extra)` as a callback whose results look `like` these.

    Fields that are known go around JAX, and so keep their float64. A graph with values
    that are not valid gives NaN, and zero in results that are not floats.
    """
    fields = {k: x for k, x in vars(graph).items() if xp.is_traced(x) and k != "ids"}
    known = PoseGraph(**{k: None if xp.is_traced(x) else x for k, x in vars(graph).items()})
    specs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)

    def call(fields: dict[str, Any], extra: tuple[Any, ...]) -> Any:
        fields, extra = jax.tree.map(np.asarray, (fields, extra))
        whole = dataclasses.replace(known, **fields)
        try:
            require_finite("", whole)
        except ValueError:
            return jax.tree.map(
                lambda s: np.full(s.shape, np.nan if s.dtype.kind == "f" else 0, s.dtype),
                specs,
            )
        return jax.tree.map(
            lambda x, s: np.asarray(x, s.dtype), function(whole, *extra), specs
        )

    return jax.pure_callback(
        call, specs, lax.stop_gradient(fields), extra, vmap_method="sequential"
    )


def _clipped(information: Array, values: Array, vectors: Array) -> Array:
    """The matrices with negative eigenvalues at zero, by a map with the right derivative.

    In the eigenbasis each entry is scaled by the divided difference of max(λ, 0)
    (Daleckii and Krein).
    """
    a, b = values[:, :, None], values[:, None, :]
    mixed = (a < 0) != (b < 0)
    gains = jnp.where(
        mixed,
        jnp.maximum(a, b) / jnp.where(mixed, abs(a - b), 1),
        jnp.where(a < 0, 0.0, 1.0),
    )
    inner = jnp.einsum(
        "eki,ekl,elj->eij", vectors, information, vectors, precision="highest"
    )
    return jnp.einsum(
        "eik,ekl,ejl->eij", vectors, gains * inner, vectors, precision="highest"
    )


def traced_minimum(
    graph: PoseGraph,
    loss: Loss,
    scale: float,
    run: Callable[[PoseGraph], tuple[Problem, tuple[Floats, float, int, bool]]],
) -> tuple[Array, Array, Array, Array]:
    """The poses, cost, iterations and convergence that `run` finds, with derivatives."""
    device = on_device("posegraph.solve", graph)
    poses, information = device.poses, device.information

    def solve(graph: PoseGraph) -> Any:
        problem, results = run(graph)
        return results, problem.held, problem.eigenvalues, problem.eigenvectors

    results = poses, jnp.zeros((), poses.dtype), jnp.int32(0), jnp.bool(False)
    like = results, jnp.zeros(len(poses), bool), information[..., 0], information
    (found, cost, iterations, converged), held, *spectrum = on_host(solve, like, graph)
    held = held[:, None]
    device = dataclasses.replace(device, information=_clipped(information, *spectrum))

    def poses_at(steps: Array) -> Array:
        return jnp.where(held, poses, se3.retract(found, steps))

    def cost_at(steps: Array) -> Any:
        return jitted_cost(dataclasses.replace(device, poses=poses_at(steps)), loss, scale)

    def optimality(steps: Array) -> Array:
        return jnp.where(held, steps, jax.grad(cost_at)(steps))

    def newton_step(graph: PoseGraph, at: Floats, rhs: Floats) -> Floats:
        if not np.isfinite(at).all():
            return rhs * np.nan
        problem = Problem(graph, loss, scale)
        step = problem.newton_solver(at.astype(np.float64))(rhs.astype(np.float64))
        return np.where(problem.held[:, None], rhs, step)

    def tangent_solve(hessian: Callable[[Array], Array], rhs: Array) -> Any:
        return lax.custom_linear_solve(
            hessian,
            rhs,
            lambda _, y: on_host(newton_step, y, constant, found, y),
            symmetric=True,
        )

    constant = jax.tree.map(lambda x: lax.stop_gradient(x) if xp.is_traced(x) else x, graph)
    steps = lax.custom_root(
        optimality, jnp.zeros_like(poses[:, :6]), lambda _, zero: zero, tangent_solve
    )
    # The host's own value, which is float64's, with the derivative of this one.
    change = cost_at(steps)
    q, translation = se3.to_parts(poses_at(steps))
    solved = jnp.where(held, poses, se3.from_parts(normalize(q), translation))
    return solved, cost + (change - lax.stop_gradient(change)), iterations, converged
