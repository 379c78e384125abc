import jax
import jax.numpy as jnp
import pytest

from quatjax import check

pytestmark = pytest.mark.usefixtures("jax_defaults")


def test_a_value_that_is_nan_but_has_a_limit():
    report = check.sweep(
        lambda v: jnp.sin(jnp.linalg.norm(v)) * v / jnp.linalg.norm(v), "rotvec", order=1
    )
    assert "has a limit" in report.failures[0].cause
    assert not check.gradients(jnp.log, -1.0).ok


@pytest.mark.parametrize("function", [jnp.abs, jnp.sign, lambda x: 5 + jax.nn.relu(x)])
def test_kinks_and_jumps_are_notes(function):
    report = check.gradients(function, 0.0)
    assert report.ok
    assert "kink" in report.notes[0].cause
