"""A private name that PyTorch drops costs speed or one feature, and never every call."""

import pytest

from processes import run

pytest.importorskip("torch")

# PyTorch itself needs these names, so they are hidden from our module alone.
SCRIPT = """
import functools, importlib, sys, warnings
import torch, torch._dynamo

def without(name):
    for module in [x for x in sys.modules if x.startswith("quatjax")]:
        del sys.modules[module]
    reduce = functools.reduce
    def hiding(function, items, *start):
        if function is getattr and items[-1] == name:
            raise AttributeError(name)
        return reduce(function, items, *start)
    functools.reduce = hiding
    with warnings.catch_warnings(record=True, action="always") as caught:
        qt = importlib.import_module("quatjax.torch")
    functools.reduce = reduce
    assert sum(name in str(x.message) for x in caught) == 1, name
    return qt

for name in NAMES:
    qt = without(name)
    def corner(v):
        return qt.to_matrix(qt.from_rotvec(v))[1, 0]
    v = torch.zeros(3, requires_grad=True)
    corner(v).backward()
    assert v.grad.tolist() == torch.func.grad(corner)(v).tolist() == [0, 0, 1], name
    try:
        assert torch.func.jacfwd(corner)(v.detach()).tolist() == [0, 0, 1], name
    except NotImplementedError as error:
        assert name == "_set_fwd_grad_enabled" and name in str(error)
"""
NAMES = [
    *("_are_functorch_transforms_active", "_current_level", "_len_torch_dispatch_stack"),
    *("_len_torch_function_stack", "_get_current_function_mode_stack", "DeviceContext"),
    *("get_proxy_mode", "_DisableFuncTorch", "_set_fwd_grad_enabled", "get_unwrapped"),
    *("is_functorch_wrapped_tensor", "is_batchedtensor"),
]


@pytest.mark.slow
def test_each_name_may_be_missing():
    result = run(f"NAMES = {NAMES}\n{SCRIPT}")
    assert result.returncode == 0, result.stderr
