"""The `Expansion` that XLA compiles soonest for a CPU, where each distinct loop takes long.

It holds two programs: the Jacobian, and the second derivative along two steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax._backends.jax.copies import apart
from quatjax._backends.solving import ForwardExpansion

_MOST_PAIRED = 8  # unknowns; with more, reverse mode runs so much faster that it pays


class PairedExpansion(ForwardExpansion):
    def linearized(self) -> tuple[Array, Array]:
        def with_own_zeros() -> tuple[Array, Array]:
            """XLA would fold the caller's zeros into some copies, and not into others."""
            return ForwardExpansion(self._function, jnp.zeros_like(self._zero)).linearized()

        return apart(with_own_zeros)

    def _along_both(self, first: Array, second: Array) -> Any:
        # Or XLA would see where the two are one, and make other loops there.
        first, second = lax.optimization_barrier((first, second))

        def slope(x: Array) -> Any:
            return jax.jvp(self._function, (x,), (first,))[1]

        return apart(lambda: jax.jvp(slope, (jnp.zeros_like(self._zero),), (second,))[1])

    def second_derivative(self, step: Array) -> Any:
        return self._along_both(step, step)

    def remainder(self, forces: Array) -> Array:
        size = self._zero.shape[1]
        if size > _MOST_PAIRED:
            return super().remainder(forces)
        (rows, columns), places = np.triu_indices(size), np.empty((size, size), int)
        places[rows, columns] = places[columns, rows] = range(len(rows))
        axes = np.eye(size, dtype=self._zero.dtype)
        # The forces stay out of the loop, so that XLA runs it once for several of them.
        bends = lax.map(
            lambda pair: self._along_both(*(self._zero + x[None] for x in pair)),
            (axes[rows], axes[columns]),
        )
        entries: Array = (bends * forces[None]).sum((2, 3))
        return entries.T[:, places]
