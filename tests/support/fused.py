"""What the tests of fused calls share. Importing it skips a test file without PyTorch."""

import itertools

import pytest

pytest.importorskip("torch")

import torch

import quatjax.torch as qt
from quatjax._api.arguments import SCALAR
from quatjax._api.array_function import array_function
from quatjax.torch._calls import in_graphs as in_graphs

ARITHMETIC = {"mul", "add", "sub", "div", "neg", "where", "sqrt", "exp", "stack", "cat"}


def exposed(body, x=SCALAR):
    """A new public function of one argument."""
    return in_graphs(array_function("new", x=x)(body))


def derivatives_in_every_nesting(function, x, order):
    """By the modes, forward or reverse, from the innermost out."""
    found, modes = {}, {"f": torch.func.jacfwd, "r": torch.func.jacrev}
    for count in range(1, order + 1):
        for nesting in itertools.product(modes, repeat=count):
            derivative = function
            for mode in nesting:
                derivative = modes[mode](derivative)
            found[nesting] = derivative(x)
    return found


def runs_arithmetic(call):
    """Whether a call dispatches PyTorch's own arithmetic, as its profiler sees it."""
    with torch.autograd.profiler.profile() as profile:
        call()
    return any(x.name.removeprefix("aten::") in ARITHMETIC for x in profile.function_events)


def steps_of(node):
    """The names in a graph of autograd."""
    if node is not None:
        yield node.name()
        for earlier, _ in node.next_functions:
            yield from steps_of(earlier)


def real_results(found):
    found = found if isinstance(found, tuple) else (found,)
    return tuple(torch.view_as_real(x) if x.is_complex() else x for x in found)


def value_and_gradient(function, arguments):
    """The results, and the gradients for cotangents that differ from place to place."""
    leaves = [x.detach().requires_grad_() for x in arguments]
    results = real_results(function(*leaves))
    moving = [x for x in results if x.requires_grad]
    weights = [torch.arange(x.numel()).to(x).cos().view(x.shape) for x in moving]
    gradients = torch.autograd.grad(moving, leaves, weights) if moving else ()
    return tuple(x.detach() for x in (*results, *gradients))


def on_the_plain_path(function, arguments):
    with qt.fusion(False):
        return value_and_gradient(function, arguments)


def agree(got, wanted, epsilons=64):
    """In epsilons of max(1, the largest number wanted)."""
    for a, b in zip(got, wanted, strict=True):
        size = max(1, b.abs().max()) if b.is_floating_point() and b.numel() else 0
        atol = float(size) and epsilons * torch.finfo(b.dtype).eps * float(size)
        torch.testing.assert_close(a, b, rtol=0, atol=atol)
