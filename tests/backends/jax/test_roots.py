import jax
import jax.numpy as jnp
import pytest

from quatjax._backends.jax.roots import on_demand


def test_the_differentiable_way_is_traced_only_for_a_derivative():
    calls = []

    def differentiable(x, power):
        calls.append(x)
        return x**power

    def cube(x):
        return on_demand(
            lambda *xs: jax.lax.stop_gradient(jnp.power(*xs)), differentiable, x, 3
        )

    assert jax.jit(jax.vmap(cube))(jnp.array([2.0])) == 8
    assert not calls
    assert jax.jit(jax.grad(jax.jacfwd(cube)))(2.0) == pytest.approx(12)
