"""What makes a sweep fit in a test suite."""

import jax
import numpy as np
import pytest

import quatjax as qj

from faults import texts_of
from marks import long, with_jax_defaults


@pytest.fixture(params=["jax", "torch"])
def library(request):
    """The checker, and how to hold a value still."""
    if request.param == "jax":
        return qj.check, jax.lax.stop_gradient
    torch = pytest.importorskip("torch")
    return qj.torch.check, torch.detach


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["torch", long("jax")])
def test_a_function_that_raises(framework):
    def function(v):
        if not 1e-70 < v @ v < 2.81**2:
            raise ValueError("out of range")
        return v * v

    pytest.importorskip(framework)
    report = (qj if framework == "jax" else qj.torch).check.sweep(
        function, "rotvec", order=1
    )
    failed = {x.where for x in report.failures}
    assert {"zero rotation", "a half turn about x", "a turn of 6.28 rad"} <= failed
    assert all("ValueError: out of range" in x.cause for x in report.failures)
    # Some of the steps from this one raise.
    assert "a turn of 2.8 rad" in {x.where for x in report.measurements} - failed


@pytest.mark.long
def test_tolerances_and_the_size_of_a_failure(library):
    check, held = library

    def faint(v):
        return 1e-7 * v + 1e-9 * held(v)

    report = check.sweep(faint, "rotvec", order=1)
    assert report.failures[0].error == pytest.approx(1e-9, rel=1e-3)
    assert "off by 1e-09" in str(report)
    for options, is_ok in (
        ({"atol": 2e-9}, True),
        ({"atol": 5e-10}, False),
        ({"rtol": 0.02}, True),
        ({"rtol": 0.005}, False),
    ):
        assert check.sweep(faint, "rotvec", order=1, **options).ok == is_ok, options
    for bad in (-1, np.nan, "1"):
        with pytest.raises(ValueError, match="`atol` must be a number from 0 up"):
            check.sweep(faint, "rotvec", atol=bad)


@pytest.mark.slow
def test_progress_is_shown_on_request(library, capsys):
    library[0].sweep(lambda v: v * v, "rotvec", order=1)
    assert not capsys.readouterr().err
    library[0].sweep(lambda v: v * v, "rotvec", order=1, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == f"1/{len(lines)} zero rotation: ok"


def test_a_function_with_nothing_to_differentiate_is_still_an_error(library):
    with pytest.raises(TypeError, match="must return float"):
        library[0].sweep(lambda v: v > 0, "rotvec")


@with_jax_defaults
@pytest.mark.slow
@pytest.mark.parametrize("error", [0, 0.01])
def test_a_function_that_asserts_float32(library, error):
    check, held = library

    def function(v):
        assert str(v.dtype).endswith("float32")
        return v * v * v + v + error * held(v)

    report = check.sweep(function, "rotvec")
    assert report.ok == (not error), report
    assert "only float32's digits" in report.notes[0].cause
    assert all("held(v)" in texts_of(x)[0] for x in report.failures)


@with_jax_defaults
@pytest.mark.slow
def test_a_branch_cut_in_float32_is_no_noise():
    def function(matrix):
        assert matrix.dtype == np.float32
        return qj.from_matrix(matrix)

    axis = np.array([2, -3, 6], "float32") / 7
    half_turn = 2 * np.outer(axis, axis) - np.eye(3, dtype="float32")
    report = qj.check.gradients(function, half_turn, order=1)
    assert report, report
    assert "kink" in str(report)


@pytest.mark.slow
def test_a_function_that_needs_a_batch_axis(library):
    check, held = library

    def function(v):
        return v[:, :1] * v

    report = check.sweep(function, "rotvec", order=1)
    assert "IndexError" in str(report)
    assert "`batched=True`" in str(report)
    assert check.sweep(function, "rotvec", order=1, batched=True)
    assert not check.sweep(lambda v: function(v) + held(v), "rotvec", order=1, batched=True)
    report = check.sweep(lambda v: v.reshape(2), "rotvec", order=1)
    assert "batched" not in report.failures[0].cause
    with pytest.raises(ValueError, match="`batched`"):
        check.sweep(function, "rotvec", batched="yes")
