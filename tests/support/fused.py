"""What the tests of fused calls share. Importing it skips a test file without PyTorch."""

import itertools
import math

import numpy as np
import pytest

pytest.importorskip("torch")

import torch

import quatjax.torch as qt
from quatjax._api.arguments import SCALAR
from quatjax._api.array_function import array_function
from quatjax._backends.torch.fusion import cpu
from quatjax._compiler.ir import Listing, Tape
from quatjax._compiler.layouts import Layout, Signature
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


class Loop:
    """For the CPU, of a function of NumPy arrays that works on nodes as on numbers."""

    def __init__(self, function, elements, dtype=torch.float32):
        tape, self.elements = Tape(dtype.itemsize), elements
        arguments = [
            np.array([tape.input() for _ in range(math.prod(x))], object).reshape(x)
            for x in elements
        ]
        results = [np.asarray(x, object) for x in function(*arguments)]
        self.results = [x.shape for x in results]
        listing = Listing(tape, [x for result in results for x in result.flat])
        self._loop = cpu.compiled(listing, Signature(tuple(elements), tuple(self.results)))

    def launcher(self, tensors, batch, batches=None):
        inputs = [
            Layout(tuple(x.shape), x.stride(), len(element))
            for x, element in zip(tensors, self.elements, strict=True)
        ]
        batches = batches or [batch] * len(self.results)
        outputs = list(map(Layout.contiguous, batches, self.results))
        return self._loop.launcher(batch, inputs, outputs)

    def __call__(self, tensors, batch, batches=None):
        return self.launcher(tensors, batch, batches)(tensors)


def whole_numbers(shape, dtype=torch.float32):
    """Their products and sums are exact, in any order."""
    return torch.randint(-2, 3, shape, dtype=dtype)


def scattered(shape, dtype, rng, draw=torch.randn):
    """A view with its axes permuted, stepped, offset or expanded."""
    order = rng.permutation(len(shape)) if rng.random() < 0.5 else np.arange(len(shape))
    steps = (
        rng.choice([1, 1, 1, 2, 3], len(shape)) if rng.random() < 0.5 else [1] * len(shape)
    )
    wide = draw([shape[k] * steps[k] + (steps[k] > 1) for k in order], dtype=dtype)
    x = wide.permute(np.argsort(order).tolist())
    x = x[tuple(slice(int(step > 1), None, step) for step in steps)]
    return x[:1].expand(shape) if len(shape) > 2 and rng.random() < 0.2 else x


def by_element(function, ranks):
    """As `numpy.vectorize` does it. `ranks` are those of the arguments' elements."""

    def mapped(*arguments, **options):
        batches = [x.shape[: x.ndim - k] for x, k in zip(arguments, ranks, strict=True)]
        batch = torch.broadcast_shapes(*batches)
        spread = [
            x.expand(batch + x.shape[len(own) :])
            for x, own in zip(arguments, batches, strict=True)
        ]
        with qt.fusion(False):
            found = [
                function(*(x[index] for x in spread), **options)
                for index in np.ndindex(batch)
            ]
        columns = zip(*map(_as_tuple, found), strict=True)
        stacks = tuple(torch.stack(x).reshape(batch + x[0].shape) for x in columns)
        return stacks if isinstance(found[0], tuple) else stacks[0]

    return mapped


def _as_tuple(found):
    return tuple(found) if isinstance(found, tuple) else (found,)


def _pulled_back(results, leaves):
    moving = [x for x in results if x.requires_grad]
    weights = [torch.arange(x.numel()).to(x).cos().view(x.shape) for x in moving]
    if not moving:
        return list(map(torch.zeros_like, leaves))
    options = {"create_graph": True, "allow_unused": True, "materialize_grads": True}
    return list(torch.autograd.grad(moving, leaves, weights, **options))


def derivatives(function, arguments, closed_over=(), order=2):
    """The results, and then pull-backs of each order to all floats."""
    given = [x.detach().requires_grad_(x.is_floating_point()) for x in arguments]
    leaves = [*(x for x in given if x.requires_grad), *closed_over]
    found = [list(_as_tuple(function(*given)))]
    for _ in range(order):
        found.append(_pulled_back(found[-1], leaves))
    return [[x.detach() for x in row] for row in found]


def signature_of(shapes):
    return ",".join(f"({','.join(map(str, shape))})" for shape in shapes)


def assert_as_undecorated(function, shapes, arguments, closed_over=(), order=2):
    """On both paths, for float64 arguments whose elements have these shapes."""
    reference = by_element(function, list(map(len, shapes)))
    wanted = derivatives(reference, arguments, closed_over, order)
    for enabled in (True, False):
        with qt.fusion(enabled):
            fused = qt.fuse(signature_of(shapes))(function)
            found = derivatives(fused, arguments, closed_over, order)
        torch.testing.assert_close(found, wanted, rtol=1e-8, atol=1e-9)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)
