"""What has no loop is an error that names the operator and the line, on every path."""

import inspect
import math

import pytest

pytest.importorskip("torch")

from quatjax._compiler.ir import UnfusableError
from quatjax.torch._fuse import formulas

from fused import qt, torch

TOTAL, COUNT = torch.zeros(3), torch.zeros((), dtype=torch.int64)


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, cotangent):
        return -cotangent


REFUSED = [
    ("`__bool__` reads a value", lambda v: v if v[0] > 0 else -v),
    ("`item` reads a value", lambda v: v * v[0].item()),
    ("`__float__` reads a value", lambda v: v * math.sin(v[0])),
    ("`tolist` reads a value", lambda v: v * v.tolist()[0]),
    ("`numpy` reads a value", lambda v: v * v.numpy()[0]),
    ("`__index__` reads a value", lambda v: [v, -v][v[:2].argmax()]),
    ("`tensor` .* use `torch.stack`", lambda v: torch.tensor([[v[0], 1.0]])),
    ("`__getitem__` has a shape that depends", lambda v: v[v > 0].sum()),
    ("`nonzero` has a shape that depends", lambda v: v.nonzero()),
    ("`randn` is random", lambda v: v + torch.randn(3)),
    ("`dropout` is random", lambda v: torch.nn.functional.dropout(v)),
    ("`random` is random", lambda v: qt.rotate(qt.random(0), v)),
    ("`mul_` writes into an argument", lambda v: v[:2].mul_(2)),
    ("`zero_` writes into an argument", lambda v: v.detach().zero_()),
    ("`add_` writes into .* closed-over", lambda v: TOTAL.add_(v)),
    ("`add_` writes into .* closed-over", lambda v: v * COUNT.add_(1)),
    ("`linalg_svd` has no loop", lambda v: torch.linalg.svd(v.outer(v)).S),
    ("`align_vectors` works on a set", lambda v: qt.align_vectors(v.outer(v), v.diag())),
    ("`mul` works on complex", lambda v: (v * 1j).abs()),
    ("`torch.autograd.Function`", lambda v: Reversed.apply(v)),
    ("takes a derivative", lambda v: torch.func.grad(torch.sum)(v)),
    ("among over 64", lambda v: torch.arange(100.0)[v.argmax()]),
]


@pytest.mark.usefixtures("on_each_path")
@pytest.mark.parametrize(("message", "function"), REFUSED, ids=[x for x, _ in REFUSED])
def test_the_operator_and_the_line_are_named(message, function):
    with pytest.raises(RuntimeError, match=message) as caught:
        qt.fuse("(3)")(function)(torch.ones(2, 3))
    (text,), line = inspect.getsourcelines(function)
    assert f"{__file__}:{line}: {text.strip()}" in str(caught.value)
    assert not TOTAL.any()
    assert not COUNT
    assert qt.angle(qt.identity()).item() == 0  # no mode is left behind


def test_a_users_mistake_is_reported_as_without_the_decorator():
    with pytest.raises(
        ValueError, match=r"rotate: `q` must have shape \(..., 4\), got \(3,\)"
    ):
        qt.fuse("(3)")(lambda v: qt.rotate(v, v))(torch.ones(2, 3))
    with pytest.raises(RuntimeError, match="must match the size"):
        qt.fuse("(3)")(lambda v: v + v[:2])(torch.ones(2, 3))


def test_a_function_that_is_too_long_is_an_error(monkeypatch):
    def record(*_):
        raise UnfusableError("it has over 5 operations")

    monkeypatch.setattr(formulas, "record", record)
    with pytest.raises(RuntimeError, match="too long for one loop"):
        qt.fuse("(11)")(lambda v: v.sum())(torch.ones(11))


def test_printing_shows_no_stand_ins_numbers(capsys):
    qt.fuse("(3)")(lambda v: print(v, f"{v[0]:.2f}") or v)(torch.ones(3))
    assert capsys.readouterr().out.count("traced tensor") == 2
