"""What the tests of PyTorch on a GPU share. Importing it skips a file without PyTorch."""

import pytest

pytest.importorskip("torch")

import torch

from quatjax._backends.torch.fusion.targets import obstacle_on

from fused import agree, on_the_plain_path, runs_arithmetic, value_and_gradient


def need_kernels(device):
    if reason := obstacle_on(device):
        pytest.skip(f"calls are not fused here: {reason}")


def widened(tensors):
    return [x.detach().to("cpu", torch.float64) for x in tensors]


def require_the_cpus_results(function, arguments, epsilons=64):
    """The value and the gradient, against the plain path's in float64 on the CPU."""
    got = value_and_gradient(function, arguments)
    wanted = on_the_plain_path(function, widened(arguments))
    assert {x.device for x in got} == {arguments[0].device}
    assert {x.dtype for x in got} <= {arguments[0].dtype, torch.bool}
    agree(got, [y.to(x) for x, y in zip(got, wanted, strict=True)], epsilons)


def require_fusion(function, arguments):
    need_kernels(arguments[0].device)
    value_and_gradient(function, arguments)  # a kernel's check at first use runs operators
    assert not runs_arithmetic(lambda: value_and_gradient(function, arguments))
