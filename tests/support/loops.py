"""Loops for the CPU, made without a public function, and odd layouts for them."""

import math

import numpy as np
import pytest

pytest.importorskip("torch")

import torch

from quatjax._backends.torch.fusion import cpu
from quatjax._compiler.ir import Listing, Tape
from quatjax._compiler.layouts import Layout, Signature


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
