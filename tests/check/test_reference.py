import jax
import jax.numpy as jnp
import pytest

import quatjax as qj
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


@pytest.mark.slow
def test_a_vector_that_jumps_is_left_out_only_along_its_jump():
    torch = pytest.importorskip("torch")
    qt, half_turn = qj.torch, torch.tensor([0.0, 1, 0, 0])
    assert qt.check.gradients(
        lambda q: qt.nearest_symmetric(q, qt.identity(), "Cinf"), half_turn
    )

    def entries(function):
        report = qt.check.gradients(function, torch.zeros(2), order=1)
        return {x.entry for x in report.failures}

    assert entries(lambda v: torch.stack([v[0].sign(), v[1].detach()])) == {
        "result[1] along args[0][1]"
    }
    assert entries(lambda v: torch.stack([v.sign(), v.detach()]))
    assert entries(lambda v: (v.sign(), v.detach()))
