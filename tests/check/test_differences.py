import jax
import jax.numpy as jnp
import pytest

import quatjax as qj
from quatjax import check

from faults import V, sine_with_rule
from marks import long

pytestmark = pytest.mark.usefixtures("jax_defaults")


def by_python_branch(x):
    return jnp.sin(x) if x[0] > 0 else jnp.cos(x)


def by_float32_scan(x):
    return jax.lax.scan(lambda total, y: (total + jnp.sin(y), None), jnp.float32(0), x)[0]


@pytest.mark.parametrize(
    ("function", "x"),
    [
        long(lambda x: jnp.sin(1e6 * x), V),
        long(lambda x: jnp.tanh(1e9 * x), 0 * V),
        (lambda x: jnp.exp(50 * x), V),
        long(lambda x: x * jnp.exp(-((1e6 * x) ** 2)), 0 * V),
        long(lambda x: x + 1e-9 * jnp.sin(1e6 * x), V),
        (lambda x: jnp.sqrt(x * x + 1e-14), 1e-7 * V),
        (lambda x: 1e-30 * jnp.sin(x), V),
        (lambda x: 1e30 * jnp.sin(x), V),
        (lambda x: 1e12 + jnp.sin(x), V),
        (lambda x: (x + 1e6) - 1e6, V),
        long(lambda x: jnp.linalg.norm(x / jnp.linalg.norm(x)) - 1, V),
        (lambda x: 1 / x, 1e-9 * V),
        long(lambda x: jnp.log(x * x), 1e12 * V),
        (jnp.sin, 1e6 * V),
        (lambda x: jnp.sin(x.astype("float32")).astype(x.dtype), V),
        (jax.nn.relu, 1e-3 * V),
        (lambda x: x - jnp.clip(x, -1e-5, 1e-5), 0 * V),
        long(by_python_branch, V),
        (by_float32_scan, V),
    ],
)
@pytest.mark.slow
def test_no_false_alarm_on_steep_tiny_or_huge_functions(function, x):
    check.assert_gradients(function, x)


@pytest.mark.parametrize(("scale", "size"), [(1e6, 1), (1, 1e-30), (1, 1e30)])
def test_faults_in_steep_tiny_or_huge_functions_are_still_found(scale, size):
    wrong = sine_with_rule(lambda x: 1.001 * jnp.cos(x))
    assert not check.gradients(lambda x: size * wrong(scale * x), V, order=1).ok


@pytest.mark.slow
def test_a_result_that_is_only_rounding_has_no_curvature():
    torch = pytest.importorskip("torch")
    quarter_turn = torch.tensor([[2**-52, 0, 1], [0, 1, 0], [-1, 0, 2**-52]]).double()
    report = qj.torch.check.gradients(qj.torch.matrices.nearest_rotation, quarter_turn)
    assert report, report
