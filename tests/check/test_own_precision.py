import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from catalogue import DIFFERENTIABLE, GROUP
from faults import V
from marks import long, sweep, with_jax_defaults


def versine_ratio(xp, threshold):
    """(1 − cos θ) / θ² · v, with a series below the threshold."""

    def function(v):
        is_small = v @ v < threshold**2
        square = xp.where(is_small, 1.0, v @ v)
        exact = (1 - xp.cos(xp.sqrt(square))) / square
        series = 0.5 - v @ v / 24 + (v @ v) ** 2 / 720
        return xp.where(is_small, series, exact) * v

    return function


@with_jax_defaults
@pytest.mark.slow
@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_a_threshold_that_suits_only_float64(framework):
    xp = jnp if framework == "jax" else pytest.importorskip("torch")
    check = (qj if framework == "jax" else qj.torch).check
    report = check.sweep(versine_ratio(xp, 1e-4), "rotvec", order=1)
    assert "a turn of 0.00011 rad" in {x.where for x in report.failures}
    for failure in report.failures:
        assert 1e-4 <= failure.angle < 1e-2
        assert failure.mode.endswith("in float32")
        assert "cancel" in failure.cause
    assert max(x.error for x in report.measurements) > 0.3
    assert check.sweep(versine_ratio(xp, 0.1), "rotvec")


def test_only_the_users_own_precision_counts_and_tolerances_hold():
    torch = pytest.importorskip("torch")
    function, v = versine_ratio(torch, 1e-4), torch.tensor(2e-4 * V)
    assert not qj.torch.check.gradients(function, v, order=1)
    assert qj.torch.check.gradients(function, v.double(), order=1)
    assert qj.torch.check.gradients(function, v, order=1, atol=2)


def test_a_wrong_second_derivative_does_not_hide_a_first_one_that_loses_its_digits():
    torch = pytest.importorskip("torch")
    ratio, v = versine_ratio(torch, 1e-4), torch.tensor(2e-4 * V)
    report = qj.torch.check.gradients(lambda v: ratio(v) + (v - v.detach()) ** 2, v)
    assert {(x.order, "float32" in x.mode) for x in report.failures} == {
        (1, True),
        (2, False),
    }


def layers(nn):
    return {
        "perceptron": nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 6)),
        "normalised": nn.Sequential(nn.LayerNorm(6), nn.Linear(6, 6), nn.GELU()),
        "convolution": nn.Sequential(
            nn.Conv1d(4, 3, 2), nn.InstanceNorm1d(3), nn.MaxPool1d(2)
        ),
        "attention": nn.TransformerEncoderLayer(6, 2, 8, dropout=0),
        "recurrent": nn.GRU(6, 4),
        **{
            kind.__name__: kind()
            for kind in (
                nn.GELU,
                nn.SiLU,
                nn.Mish,
                nn.Tanh,
                nn.Sigmoid,
                nn.Softplus,
                nn.ELU,
            )
        },
        "softmax": nn.Softmax(-1),
        "log_softmax": nn.LogSoftmax(-1),
    }


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 1e-3, 1, 6, 40])
def test_no_false_alarm_on_network_layers(size):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    for name, layer in layers(torch.nn).items():
        report = qj.torch.check.gradients(layer, size * torch.randn(4, 6), order=1)
        assert report, (name, report)


@with_jax_defaults
@pytest.mark.parametrize(
    ("function", "at"),
    [
        (lambda x: jnp.maximum(x, 0.3) + jnp.abs(x - 0.1), [0.3, 0.1, 0.3 + 1e-8]),
        (lambda x: jnp.sort(x) * jnp.max(x), [0.1, 0.1, 0.1 + 1e-9]),
        (jax.nn.gelu, [-6, -5.5, -5, -4.5]),
        long(lambda x: x / jnp.linalg.norm(x - 1000), [1000.0001, 1000, 999.9999]),
        long(lambda x: jnp.sin(1e6 * x), [0.3, 7.1]),
    ],
)
@pytest.mark.slow
def test_what_rounding_the_input_explains_is_no_fault(function, at):
    report = qj.check.gradients(function, np.array(at))
    assert report, report


@with_jax_defaults
@sweep("case", DIFFERENTIABLE, [], slow=["slerp", "from_matrix", "se3.log"])
def test_no_false_alarm_on_our_own_functions(case):
    torch = pytest.importorskip("torch")
    arguments = [torch.tensor(x) for x in case.batch(2)]
    arguments = [x.cfloat() if x.is_complex() else x.float() for x in arguments]
    fixed = {k: arguments[k] for k, kind in enumerate(case.kinds) if kind is GROUP}

    def function(*given):
        result = case.bound(qj.torch)(*(fixed.get(k, x) for k, x in enumerate(given)))
        is_complex = isinstance(result, torch.Tensor) and result.is_complex()
        return torch.view_as_real(result) if is_complex else result

    report = qj.torch.check.gradients(function, *arguments, order=1)
    assert report, report
