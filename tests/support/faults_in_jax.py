"""JAX functions with the faults that people write. A comment marks the line to mend."""

import jax
import jax.numpy as jnp
import numpy as np

from faults import Fault, V

ZERO, ONE = np.zeros(3, "float32"), np.eye(4, dtype="float32")[0]


def single_where(v):
    angle = jnp.linalg.norm(v)  # at fault
    half = angle / 2
    scale = jnp.where(angle < 1e-6, 0.5, jnp.sin(half) / angle)
    return jnp.r_[jnp.cos(half), scale * v]


@jax.jit
def arccos_in_jit(q):
    q = q / jnp.sqrt(q @ q)
    w = jnp.minimum(jnp.abs(q[0]), 2.0)
    angle = 2 * jnp.arccos(w)  # at fault
    return angle**2


def _step(q, rate):
    speed = jnp.sqrt(jnp.sum(rate**2))  # at fault
    return q + 0.1 * jnp.sinc(speed) * jnp.r_[-q[1:] @ rate, q[0] * rate], None


def integrate_in_scan(rates):
    return jax.lax.scan(_step, jnp.array([1.0, 0, 0, 0], rates.dtype), rates)[0]


def polar_by_eigh(m):
    squares, axes = jnp.linalg.eigh(m.T @ m)  # at fault
    return m @ (axes / squares**0.5) @ axes.T


def constant_small_branch(v):
    is_small = v @ v < 1e-8
    angle = jnp.sqrt(jnp.where(is_small, 1.0, v @ v))
    vector = jnp.where(is_small, 0.5 - v @ v / 48, jnp.sin(angle / 2) / angle) * v
    w = jnp.where(is_small, 1.0, jnp.cos(angle / 2))  # at fault
    return jnp.r_[w, vector]


def identity_under_cond(v):
    def turned(v):
        angle = jnp.sqrt(v @ v)
        return jnp.sin(angle) / angle * v

    return jax.lax.cond(v @ v < 1e-10, jnp.zeros_like, turned, v)  # at fault


def softplus_at_zero(v):
    rising = jnp.maximum(v, 0)
    size = jnp.abs(v)  # at fault
    return rising + jnp.log1p(jnp.exp(-size))


def stopped_length(v):
    weights = jnp.exp(v - jax.lax.stop_gradient(v.max()))
    weights = weights / weights.sum()
    length = jax.lax.stop_gradient(jnp.linalg.norm(v))  # at fault
    return weights * v / length


@jax.custom_jvp
def _cube(x):
    return x**3


_cube.defjvps(lambda dx, _, x: 3 * x**2 * dx)


@jax.custom_vjp
def _unit(v):
    return v / jnp.linalg.norm(v)


def _unit_backward(v, cotangent):
    return (cotangent / jnp.linalg.norm(v),)  # at fault


_unit.defvjp(lambda v: (_unit(v), v), _unit_backward)


def rule_without_projection(v):
    return _unit(_cube(v) + 1)


def threshold_too_small(v):
    is_small = v @ v < 1e-8
    square = jnp.where(is_small, 1.0, v @ v)
    exact = (1 - jnp.cos(jnp.sqrt(square))) / square  # at fault
    return jnp.where(is_small, 0.5 - v @ v / 24, exact) * v


def heading_at_the_pole(v):
    flat = jax.checkpoint(lambda v: v[:2] * jnp.exp(v[2]))(v)
    bearing = jnp.arctan2(flat[1], flat[0])  # at fault
    return (flat @ flat) ** 2 * jnp.cos(bearing)


FAULTS = [
    Fault(single_where, ZERO, "`norm` has no derivative at zero length", "from_rotvec"),
    Fault(arccos_in_jit, ONE, "`arccos` has an infinite slope", "losses.squared_geodesic"),
    Fault(integrate_in_scan, np.stack([V, ZERO, V]), "`sqrt` has an infinite slope"),
    Fault(polar_by_eigh, np.eye(3, dtype="float32"), "`eigh`", "matrices.nearest_rotation"),
    Fault(constant_small_branch, ZERO, "the branch that", "from_rotvec", order=2),
    Fault(identity_under_cond, ZERO, "the branch that"),
    Fault(softplus_at_zero, ZERO, "though the function around it is smooth"),
    Fault(stopped_length, V, "`stop_gradient` passes a value on"),
    Fault(rule_without_projection, V, "the rule of this `custom_vjp`"),
    Fault(threshold_too_small, 2e-4 * V, "terms cancel"),
    Fault(heading_at_the_pole, ZERO, "`arctan2` has no derivative"),
]
