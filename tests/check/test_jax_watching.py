"""The line is found through each of JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from faults import V, texts_of
from marks import sweep

pytestmark = pytest.mark.usefixtures("jax_defaults")


def not_finite(v):
    return v * jnp.sqrt(jnp.sum((v - V) ** 2))  # at fault


def stopped(v):
    return v * jax.lax.stop_gradient(v)  # at fault


@jax.custom_jvp
def with_a_rule(v):
    return jnp.sin(v)


@with_a_rule.defjvp
def _(primals, tangents):
    slope = jnp.sin(primals[0])  # at fault
    return with_a_rule(*primals), slope * tangents[0]


def with_noise(f, v):
    return f(v) + jax.random.normal(jax.random.key(0), (3,), "float32")


AROUND = {
    "jit": lambda f, v: jax.jit(f)(v),
    "vmap": lambda f, v: jax.vmap(jax.vmap(f))(jnp.stack([2 * v, v])[None]),
    "scan": lambda f, v: jax.lax.scan(lambda c, _: (f(c), c), v, length=2)[0],
    "fori_loop": lambda f, v: jax.lax.fori_loop(0, 2, lambda _, c: f(c), v),
    "while_loop": lambda f, v: jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, f(c[1])), (0, v)
    )[1],
    "switch": lambda f, v: jax.lax.switch((v[0] > 0).astype(int), [jnp.cos, f], v),
    "checkpoint": lambda f, v: jax.checkpoint(f)(v),
    "keys": with_noise,
    "quatjax": lambda f, v: qj.to_matrix(qj.from_rotvec(f(v))),
}


@sweep("around", AROUND, ["checkpoint"], rest="slow")
@pytest.mark.parametrize("f", [not_finite, stopped, with_a_rule])
def test_a_fault_inside(around, f):
    report = qj.check.gradients(lambda v: AROUND[around](f, v), V, order=1)
    # `checkpoint` traces a rule, and JAX puts all its lines down to the call.
    is_traced = (around, f) == ("checkpoint", with_a_rule)
    assert report.failures
    for failure in report.failures:
        wanted = "jax.checkpoint(f)" if is_traced else "# at fault"
        assert any(wanted in x for x in texts_of(failure)[:2]), report


@pytest.mark.slow
def test_the_users_program_goes_on_as_it_was():
    weights = np.array([1.1, 2, 3])
    jitted = jax.jit(lambda v: stopped(v) * weights)
    before = jitted(V)
    assert qj.check.gradients(jitted, V, order=1).failures[0].sources
    assert not jax.config.jax_enable_x64
    assert not jax.config.jax_disable_jit
    for after in (jitted(V), jax.jit(lambda v: v * v * weights)(V)):
        np.testing.assert_array_equal(after, before, strict=True)


@pytest.mark.slow
def test_a_marker_as_the_argument():
    def function(rotation):
        return jnp.arccos(rotation.wxyz[0]) ** 2  # at fault

    report = qj.check.gradients(function, qj.Rotation(qj.identity()), order=1)
    assert texts_of(report.failures[0])[0].endswith("# at fault")
