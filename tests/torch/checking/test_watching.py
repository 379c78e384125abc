"""The line is found through whatever PyTorch or quatjax puts around it."""

import pytest

import quatjax as qj

from faults import texts_of
from marks import sweep

torch = pytest.importorskip("torch")
qt = qj.torch


def not_finite(v):
    return v * ((v - 0.5) ** 2).sum().sqrt()  # at fault


def detached(v):
    return v * v.detach()  # at fault


def through_a_view(f, v):
    buffer = torch.zeros(2, 3)
    buffer[1] += f(v)
    return buffer


def checkpointed(f, v):
    return torch.utils.checkpoint.checkpoint(f, v, use_reentrant=False)


AROUND = {
    "view": through_a_view,
    "vmap": lambda f, v: torch.func.vmap(f)(torch.stack([2 * v, v])),
    "script": lambda f, v: torch.jit.script(f)(v),
    "checkpoint": checkpointed,
    "compile": lambda f, v: torch.compile(f, backend="eager")(v),
    "quatjax": lambda f, v: qt.to_matrix(qt.from_rotvec(f(v))),
    "fuse": lambda f, v: qt.fuse("(3)")(f)(torch.stack([2 * v, v])[None]),
}


@sweep("around", AROUND, ["view", "vmap", "script"], rest="slow")
@pytest.mark.parametrize("f", [not_finite, detached])
def test_a_fault_inside(around, f):
    report = qt.check.gradients(
        lambda v: AROUND[around](f, v), torch.full([3], 0.5), order=1
    )
    assert report.failures
    for failure in report.failures:
        assert texts_of(failure)[0].endswith("# at fault"), report


def test_a_way_through_numpy():
    def function(v):
        on_the_host = v.detach().numpy()  # at fault
        return v * torch.from_numpy(on_the_host**2)

    failure = qt.check.gradients(function, torch.ones(3), order=1).failures[0]
    assert texts_of(failure)[0].endswith("# at fault")
