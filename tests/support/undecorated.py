"""What a function under `qt.fuse` is compared with: itself, on one element at a time."""

import numpy as np
import pytest

pytest.importorskip("torch")

import torch

import quatjax.torch as qt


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
