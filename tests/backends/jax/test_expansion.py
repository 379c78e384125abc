"""The derivatives of a residual, and how many programs a fit holds for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax._backends.jax.expansion import PairedExpansion

from assertions import close


@pytest.mark.parametrize("size", [1, 3, 9])
def test_against_the_closed_form(size, rng):
    """For r = exp(a · x), each derivative at 0 is a product of a's."""
    rates = rng.normal(size=(2, 4, 3, size))
    step, forces = rng.normal(size=(2, size)), rng.normal(size=(2, 4, 3))

    @jax.jit
    def derivatives():
        found = PairedExpansion(
            lambda x: jnp.exp(jnp.einsum("bmki,bi->bmk", rates, x)), jnp.zeros((2, size))
        )
        return *found.linearized(), found.second_derivative(step), found.remainder(forces)

    rows, jacobian, bend, remainder = derivatives()
    close(rows, np.ones((2, 4, 3)))
    close(jacobian, np.moveaxis(rates, -1, 1))
    close(bend, np.einsum("bmki,bi->bmk", rates, step) ** 2)
    close(remainder, np.einsum("bmk,bmki,bmkj->bij", forces, rates, rates))


def test_a_fit_lowers_its_residual_once_for_each_order_and_its_data_once():
    """JAX 0.12 lowers the Jacobian again, without the value, where that is not used."""

    def solved(start, seen):
        return qj.fit(lambda x, y: jnp.tan(x) - jnp.cbrt(y), start, (seen,), bounds=(0, 1))

    text = jax.jit(solved).lower(np.zeros((5, 2)), np.ones((5, 2))).as_text()
    assert text.count("hlo.tan ") in (3, 4)
    assert text.count("hlo.cbrt ") == 1
