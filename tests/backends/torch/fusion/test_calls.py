"""Wherever a tensor's memory is not its value, or operators are watched, no loop runs."""

import numpy as np
import pytest

from assertions import close
from fused import qt, runs_arithmetic, torch
from marks import long
from processes import run

Q = [[0.5, 0.1, -0.2, 0.7], [1, 0, 0, 0]]
CONJUGATE = np.multiply(Q, [1, -1, -1, -1]).astype("float32")


def test_a_subclass_sees_the_operators_and_keeps_its_type():
    class Tagged(torch.Tensor):
        pass

    result = qt.conjugate(torch.tensor(Q).as_subclass(Tagged))
    assert type(result) is Tagged
    close(result.numpy(), CONJUGATE, 0)


def test_lazy_views_and_tensors_with_no_memory():
    q = torch.tensor(Q)
    close(qt.conjugate(torch.complex(q, q).conj().imag), -CONJUGATE, 0)
    close(qt.from_su2(qt.to_su2(q).conj()), q * torch.tensor([1, -1, 1, -1]), 0)
    close(qt.conjugate(torch._efficientzerotensor(2, 4)).clone(), 0, 0)
    close(qt.conjugate(torch._efficientzerotensor(3, 4)[1:]).clone(), 0, 0)
    assert qt.conjugate(q.to("meta")).is_meta
    escaped = []
    torch.func.grad(lambda x: (escaped.append(x), x.sum())[1])(q)
    close(qt.conjugate(*escaped).detach(), CONJUGATE, 0)
    with pytest.raises((RuntimeError, NotImplementedError)):
        qt.conjugate(q.to_sparse())


def test_a_dual_tensor_keeps_its_tangent():
    forward_ad = torch.autograd.forward_ad
    with forward_ad.dual_level():
        result = qt.conjugate(forward_ad.make_dual(torch.ones(2, 4), torch.tensor(Q)))
        close(forward_ad.unpack_dual(result).tangent, CONJUGATE, 0)


def test_modes_see_the_operators():
    seen = []

    class OnFunctions(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, _types, args=(), kwargs=None):
            seen.append(function.__name__)
            return function(*args, **(kwargs or {}))

    class OnOperators(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
            seen.append(operator.overloadpacket.__name__)
            return operator(*args, **(kwargs or {}))

    for mode in (OnFunctions, OnOperators):
        with mode():
            qt.conjugate(torch.tensor(Q))
        assert "neg" in seen
        seen.clear()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_the_older_tracer_follows_its_input():
    traced = torch.jit.trace(lambda q: qt.conjugate(q), torch.randn(2, 4))
    close(traced(torch.tensor(Q)), CONJUGATE, 0)


@pytest.mark.parametrize(
    "mode",
    [torch.inference_mode, lambda: torch.autocast("cpu"), lambda: torch.device("meta")],
)
def test_harmless_modes_keep_the_loop(mode):
    q, results = torch.nn.Parameter(torch.tensor(Q)), []
    with mode():
        assert not runs_arithmetic(lambda: results.append(qt.slerp(q, q, 0.3)))
    close(results[0].detach(), (q / q.norm(dim=1, keepdim=True)).detach(), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setup", "is_fused"),
    [
        ("os.environ['QUATJAX_FUSION'] = '0'", "False True"),
        ("sys.modules['llvmlite'] = None", "False False"),
        long("os.environ['PATH'] = ''; sys.modules['jax'] = None", "True True"),
    ],
)
def test_the_environment(setup, is_fused):
    result = run(
        f"""
import os, sys
{setup}
import torch, quatjax.torch as qt
def is_fused():
    v = torch.zeros(3, requires_grad=True)
    q = qt.from_rotvec(v)
    qt.to_matrix(q)[1, 0].backward()
    assert v.grad.tolist() == [0, 0, 1]
    return "Fused" in q.grad_fn.name()
print(is_fused(), qt.fusion(True)(is_fused)())
"""
    )
    assert (result.stdout.strip(), result.stderr) == (is_fused, "")
