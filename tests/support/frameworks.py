"""One way to call the library in either framework and either float type."""

import operator

import jax
import numpy as np
import pytest

import quatjax as qj


class Library:
    """Calls on NumPy arrays, cast to one float type."""

    def __init__(self, framework, dtype):
        self.dtype, self.eps = dtype, float(np.finfo(dtype).eps)
        self.torch = pytest.importorskip("torch") if framework == "torch" else None

    def __call__(self, name, *args, **options):
        args = [np.asarray(x, self.dtype) for x in args]
        if self.torch:
            args = map(self.torch.tensor, args)
        result = operator.attrgetter(name)(qj.torch if self.torch else qj)(*args, **options)
        return jax.tree.map(np.asarray, result)

    def gradients(self, name, *args, **options):
        f = operator.attrgetter(name)(qj.torch if self.torch else qj)
        args = [np.asarray(x, self.dtype) for x in args]

        def total(*args):
            return sum(((x + 1) ** 2).sum() for x in jax.tree.leaves(f(*args, **options)))

        if not self.torch:
            return jax.grad(total, range(len(args)))(*args)
        args = [self.torch.tensor(x, requires_grad=True) for x in args]
        return [x.numpy() for x in self.torch.autograd.grad(total(*args), args)]
