"""A derivative that is too long for a loop runs on operators, with the same results."""

import pytest

from assertions import close
from fused import derivatives_in_every_nesting, qt, runs_arithmetic, torch

pytest.importorskip("torch")

from quatjax._backends.torch.fusion import launch
from quatjax._compiler.ir import UnfusableError


@pytest.mark.slow
def test_derivatives_with_no_loop(monkeypatch, request):
    points, mask = torch.randn(2, 3, 3).double(), torch.tensor([True, False, True])
    points[:, 1] = torch.nan
    pose = torch.randn(2, 1, 7).double()

    def total(pose):
        return torch.where(mask[:, None], qt.se3.apply(pose, points), 0).square().sum()

    wanted = derivatives_in_every_nesting(total, pose, 2)

    def refuse(_stage):
        raise UnfusableError("it is too long")

    monkeypatch.setattr(launch.Stage, "launcher", refuse)
    launch.launcher.cache_clear()
    request.addfinalizer(launch.launcher.cache_clear)
    assert runs_arithmetic(lambda: torch.vmap(qt.se3.inverse)(pose))
    got = derivatives_in_every_nesting(total, pose, 2)
    close(tuple(got.values()), tuple(wanted.values()), 1e-10)
