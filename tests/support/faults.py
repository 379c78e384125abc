"""A function with a planted fault, for the checker."""

import jax
import jax.numpy as jnp
import numpy as np

V = np.array([0.3, -0.8, 0.5], "float32")


def sine_with_rule(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda dx, _, x: slope(x) * dx)
    return function
