import jax
import jax.numpy as jnp
import pytest

from quatjax import check

from faults import V, sine_with_rule

pytestmark = pytest.mark.usefixtures("jax_defaults")


def test_a_second_derivative_with_only_a_skew_error():
    @jax.custom_jvp
    def function(x):
        return x @ x

    function.defjvps(
        lambda dx, _, x: 2 * x @ dx + jnp.cross(x - jax.lax.stop_gradient(x), dx)[0]
    )
    assert {x.order for x in check.gradients(function, V).failures} == {2}


def test_one_wrong_entry_among_many(rng):
    x = rng.normal(size=500)
    assert check.gradients(jnp.sin, x, order=1).ok
    assert not check.gradients(
        sine_with_rule(lambda x: jnp.cos(x).at[77].multiply(1.01)), x, order=1
    ).ok
