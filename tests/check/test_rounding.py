"""Functions that round inside, and others whose values are not to be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax import check

V = np.array([0.3, -0.2, 0.5])


def narrowed(x, dtype="float32"):
    return x.astype(dtype).astype(x.dtype)


def causes(findings):
    return " ".join(x.cause for x in findings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda v: narrowed(jnp.sin(v.astype("float32"))).astype(v.dtype),
        lambda v: narrowed(jnp.cos(v)) - 1,
        lambda v: jnp.r_[1e3 * v, narrowed(jnp.exp(v)) * v],
        lambda v: narrowed(jnp.linalg.norm((1 + v) / jnp.linalg.norm(1 + v)) * (1 + v[0])),
    ],
)
@pytest.mark.parametrize("at", [V, 0 * V])
def test_right_derivatives_pass_with_a_note(function, at):
    report = check.gradients(function, at)
    assert report, report
    assert "only float32's digits" in causes(report.notes)
    assert "kink" not in causes(report.notes)


@pytest.mark.parametrize(
    ("dtype", "error"), [("float32", 0.5), ("float32", 2e-3), ("float16", 1)]
)
def test_wrong_derivatives_fail(dtype, error):
    def function(v):
        return narrowed(jnp.sin(v), dtype) + error * jax.lax.stop_gradient(
            narrowed(v, dtype)
        )

    report = check.gradients(function, V, order=1)
    assert report.failures[0].error == pytest.approx(error, rel=0.1)


@pytest.mark.slow
def test_a_matrix_that_is_filled_in_float32():
    torch, qt = pytest.importorskip("torch"), qj.torch

    def turned(v, change):
        matrix = torch.zeros(3, 3)
        matrix[:] = change(qt.to_matrix(qt.from_rotvec(v)))
        return matrix @ v

    report = qt.check.gradients(lambda v: turned(v, torch.detach), torch.tensor(V), order=1)
    assert report.failures[0].error == pytest.approx(0.5, abs=0.01)
    assert qt.check.gradients(lambda v: turned(v, torch.clone), torch.tensor(V))


def test_what_cannot_be_compared_is_not_ok():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    for function in (
        lambda v: v + 0.1 * torch.rand(3),
        lambda v: v.bfloat16().sin().double(),
    ):
        report = qj.torch.check.gradients(function, torch.tensor(V), order=1)
        assert "could not be compared" in causes(report.failures)


def test_a_true_kink_and_a_quick_wave_are_no_rounding():
    report = check.gradients(lambda v: narrowed(abs(v)), 0 * V, order=1)
    assert report, report
    assert "kink" in causes(report.notes)
    report = check.gradients(lambda v: v + 1e-3 * jnp.sin(1e4 * v), V, order=1)
    assert report, report
    assert "rounded" not in causes(report.notes)
