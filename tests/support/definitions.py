"""The maps from their textbook definitions, as references."""

import jax.numpy as jnp
import numpy as np


def hat(x):
    return np.cross(np.eye(3), x)


def product(a, b):
    return jnp.r_[
        a[0] * b[0] - a[1:] @ b[1:], a[0] * b[1:] + b[0] * a[1:] + jnp.cross(a[1:], b[1:])
    ]


def conjugate(q):
    return q * np.array([1.0, -1, -1, -1])


def unit(q):
    return q / jnp.linalg.norm(q)


def exp(x):
    return jnp.r_[jnp.cos(jnp.linalg.norm(x)), jnp.sin(jnp.linalg.norm(x)) * unit(x)]


def polar(q):
    return jnp.arctan2(jnp.linalg.norm(q[1:]), q[0]), unit(q[1:])


def log(q):
    return polar(q)[0] * polar(q)[1]


def adjoint(q):
    return jnp.stack(
        [product(product(unit(q), e), conjugate(unit(q)))[1:] for e in np.eye(4)[1:]], 1
    )
