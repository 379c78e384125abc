import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from marks import slow


class Framework:
    """What a user's residual and training step need, in JAX or in PyTorch."""

    def __init__(self, name):
        self.torch = pytest.importorskip("torch") if name != "jax" else None
        self.q, self.xp = (qj.torch, self.torch) if self.torch else (qj, jnp)

    def array(self, x):
        return self.xp.asarray(np.array(x))

    def with_gradients(self, function):
        """For a function to `(scalar, more)`: both, and the gradients, all in NumPy."""

        def by_autograd(*xs):
            leaves = [self.array(x).requires_grad_() for x in xs]
            found = function(*leaves)
            gradients = self.torch.autograd.grad(found[0], leaves)
            return jax.tree.map(lambda x: x.detach(), found), gradients

        step = jax.jit(jax.value_and_grad(lambda xs: function(*xs), has_aux=True))
        call = by_autograd if self.torch else lambda *xs: step(xs)
        return lambda *xs: jax.tree.map(np.asarray, call(*xs))


def on_route(name):
    """`"torch"` is on loops, and the test fails if a call takes the operators after all."""
    framework = Framework(name)
    if not framework.torch:
        yield framework
        return
    with qj.torch.fusion(name == "torch"), qj.torch.routes() as taken:
        yield framework
    reasons = {x.reason for x in taken} - {"there is nothing to fit"}
    assert reasons <= {None if name == "torch" else "fusion is turned off"}


@pytest.fixture(params=[slow("jax"), "torch", slow("operators")])
def either(request):
    """JAX takes seconds to compile each residual."""
    yield from on_route(request.param)


@pytest.fixture(params=["jax", "torch", "operators"])
def both(request):
    yield from on_route(request.param)


@pytest.fixture(params=["torch", slow("operators")])
def qt(request):
    yield from (x.q for x in on_route(request.param))
