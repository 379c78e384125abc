import importlib.util
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax.check._blame import investigation

import faults_in_jax
from faults import V, texts_of
from marks import sweep

pytestmark = pytest.mark.usefixtures("jax_defaults")
HAS_TORCH = importlib.util.find_spec("torch")
TORCH_FAULTS = importlib.import_module("faults_in_torch").FAULTS if HAS_TORCH else []


def assert_named(check, fault):
    report = check.gradients(fault.function, fault.at, order=fault.order)
    assert report.failures
    for failure in report.failures:
        assert any("# at fault" in x for x in texts_of(failure)), report
        assert len(set(failure.sources)) == len(failure.sources) <= 3
    first = report.failures[0]
    assert fault.cause in first.cause
    for source, text in zip(first.sources, texts_of(first), strict=True):
        assert f"{source}: " in str(report)
        assert text.strip() in str(report)
    if fault.replacement:
        assert f"`{fault.replacement}`" in first.cause
        assert callable(operator.attrgetter(fault.replacement)(qj))


@sweep("fault", faults_in_jax.FAULTS, ["single_where", "stopped_length"], rest="slow")
def test_the_line_at_fault_is_named_in_jax(fault):
    assert_named(qj.check, fault)


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize("fault", TORCH_FAULTS, ids=str)
def test_the_line_at_fault_is_named_in_pytorch(fault):
    assert_named(qj.torch.check, fault)


@pytest.mark.slow
def test_the_cause_follows_the_operator_and_harmless_lines_are_left_out():
    (failure, _) = qj.check.gradients(
        faults_in_jax.polar_by_eigh, np.eye(3), order=1
    ).failures
    assert "repeated eigenvalues" in failure.cause
    assert "sqrt" not in failure.cause
    assert "discarded" not in failure.cause
    (failure, _) = qj.check.gradients(faults_in_jax.stopped_length, V, order=1).failures
    assert len(failure.sources) == 1


@pytest.mark.slow
@pytest.mark.parametrize("patience", [0, investigation._PATIENCE])
def test_two_faults_of_one_sweep_each_get_their_line(patience, monkeypatch):
    def function(v):
        length = jnp.sqrt(v @ v)  # at zero
        far = jnp.where(v @ v > 5, jax.lax.stop_gradient(v[0]), v[0])  # far out
        return jnp.cos(length) + far

    monkeypatch.setattr(investigation, "_PATIENCE", patience)
    report = qj.check.sweep(function, "rotvec", order=1)
    lines = {(x.angle < 1, texts_of(x)[0].split("# ")[1]) for x in report.failures}
    assert lines == {(True, "at zero"), (False, "far out")}


def test_a_run_of_failures_ends_where_another_branch_begins(monkeypatch):
    pytest.importorskip("torch")

    def function(v):
        if v @ v < 1e-6:
            return v + v.detach()  # near
        return v + v.detach()  # far

    monkeypatch.setattr(investigation, "_PATIENCE", 0)
    report = qj.torch.check.sweep(function, "rotvec", order=1)
    lines = {(x.angle < 1e-3, texts_of(x)[0].split("# ")[1]) for x in report.failures}
    assert lines == {(True, "near"), (False, "far")}


def test_a_value_that_is_not_finite_has_its_line():
    def function(v):
        square = v @ v
        return jnp.expm1(square) / square  # at fault

    (failure,) = qj.check.gradients(function, 0 * V, order=1).failures
    assert "has a limit" in failure.cause
    assert "divides by zero" in failure.cause
    assert texts_of(failure)[0].endswith("# at fault")


def test_a_failure_stands_if_the_function_is_too_long_to_follow(monkeypatch):
    monkeypatch.setattr("quatjax.check._tape._MOST_WORK", 3)
    (failure, _) = qj.check.gradients(faults_in_jax.stopped_length, V, order=1).failures
    assert (failure.sources, failure.cause) == (
        (),
        "the derivative is not that of the values",
    )


def test_a_check_that_passes_is_not_watched(monkeypatch):
    monkeypatch.setattr(investigation, "Runs", None)
    assert qj.check.gradients(jnp.sin, V, order=1)
