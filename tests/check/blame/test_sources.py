import runpy

import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from faults import V, texts_of

pytestmark = pytest.mark.usefixtures("jax_defaults")
LIBRARY = """
def _length(v):
    return (v * v).sum() ** 0.5  # the library's fault

def stretched(v):
    return v * _length(v)
"""


@pytest.mark.parametrize("folder", ["site-packages", "vendored"])
@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_a_librarys_line_comes_first_and_then_the_call(framework, folder, tmp_path):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / "library.py").write_text(LIBRARY)
    library = runpy.run_path(str(tmp_path / folder / "library.py"))

    def function(v):
        return 2 * library["stretched"](v)  # the call

    if framework == "jax":
        report = qj.check.gradients(function, 0 * V, order=1)
    else:
        torch = pytest.importorskip("torch")
        report = qj.torch.check.gradients(function, torch.zeros(3))
    texts = texts_of(report.failures[0])
    assert texts[0].endswith("# the library's fault")
    assert texts[1].endswith("# the call")


def test_an_error_has_its_line():
    def function(v):
        return v.reshape(2, 2)  # at fault

    for failure in qj.check.sweep(function, "rotvec", order=1).failures:
        assert [x.split("# ")[1] for x in texts_of(failure)] == ["at fault"]


def test_a_jacobian_that_is_written_by_hand_has_its_line():
    def jacobian(v):
        slopes = np.cos(v)
        return -np.diag(slopes)  # at fault

    (failure,) = qj.check.jacobian(jnp.sin, jacobian, V).failures
    assert failure.cause == "off by sign"
    assert texts_of(failure)[0].endswith("# at fault")


def test_a_frameworks_own_function_has_a_cause_and_no_line():
    failure = qj.check.gradients(jnp.linalg.norm, 0 * V, order=1).failures[0]
    assert failure.sources == ()
    assert "`norm`" in failure.cause


def test_code_with_no_file_has_its_line_and_operator():
    function = eval(compile("\nlambda v: jnp.sqrt(v @ v)", "<typed>", "eval"))
    report = qj.check.gradients(function, 0 * V, order=1)
    assert "    <typed>:2: sqrt\n" in str(report)
