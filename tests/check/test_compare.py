import jax
import jax.numpy as jnp
import pytest

import quatjax as qj
from quatjax import check

from faults import V, sine_with_rule

pytestmark = pytest.mark.usefixtures("jax_defaults")


def sine_with_pull_back(slope):
    function = jax.custom_vjp(jnp.sin)
    function.defvjp(lambda x: (jnp.sin(x), x), lambda x, y: (slope(x) * y,))
    return function


def test_arccos_at_the_identity():
    assert not check.gradients(lambda q: 2 * jnp.arccos(q[0]), qj.identity()).ok


@pytest.mark.parametrize("build", [sine_with_rule, sine_with_pull_back])
def test_a_rule_that_is_wrong_by_a_thousandth(build):
    assert check.gradients(build(jnp.cos), V).ok
    with pytest.raises(AssertionError, match=r"result\[0\] along args\[0\]\[0\]") as error:
        check.assert_gradients(build(lambda x: 1.001 * jnp.cos(x)), V)
    assert "expected 0.95533" in str(error.value)
    assert "factor of 1.001" in str(error.value)


def test_a_rule_that_is_wrong_only_at_second_order():
    function = sine_with_rule(lambda x: jax.lax.stop_gradient(jnp.cos(x)))
    assert check.gradients(function, V, order=1).ok
    assert {x.order for x in check.gradients(function, V).failures} == {2}


@pytest.mark.slow
def test_the_noise_beside_a_zero_slope_is_not_measured_as_an_error():
    def squared_angle(v):
        return qj.losses.squared_geodesic(qj.from_rotvec(v), qj.identity())

    report = qj.check.sweep(squared_angle, "rotvec", order=1)
    assert 0 < max(x.error for x in report.measurements) < 1e-4
