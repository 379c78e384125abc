import pytest

import quatjax as qj

torch = pytest.importorskip("torch")
qt = qj.torch
pytestmark = pytest.mark.usefixtures("seeded_torch")


@pytest.mark.slow
def test_checking_pytorch_functions():
    from faults_in_torch import Sine

    assert "off by sign" in str(qt.check.gradients(Sine.apply, torch.rand(3)))
    qt.check.assert_gradients(
        torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh()), torch.rand(3)
    )
    assert qt.check.sweep(qt.from_rotvec, "rotvec", order=1).ok

    def single_where(v):
        return torch.where(v.norm() < 1e-6, v, v.norm().sin() * v / v.norm())

    assert (
        qt.check.sweep(single_where, "rotvec", order=1).failures[0].where == "zero rotation"
    )
