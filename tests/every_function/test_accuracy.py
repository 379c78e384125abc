import jax
import numpy as np
import pytest

import quatjax as qj

import exact
import exact_densities
from assertions import close
from marks import in_both_precisions, sweep


def torch_derivatives(function, inputs, directions):
    import torch

    def at(x, direction):
        def both(x):
            gradient, value = torch.func.grad_and_value(function)(x)
            return value, (gradient * direction).sum()

        firsts, seconds = torch.func.jvp(both, (x,), (direction,))
        return *firsts, seconds[1]

    return torch.func.vmap(at)(torch.tensor(inputs), torch.tensor(directions))


@in_both_precisions
@sweep("name", exact.EXACT, ["from_rotvec", "to_rotvec"], slow=["se3.exp"])
def test_forward_to_third_order_and_reverse(name, dtype):
    function = exact.quatjax_maps()[name]
    _, inputs, directions, wanted = exact.samples(name, dtype)
    got = exact.forward_derivatives(function, inputs, directions)
    assert all(x.dtype == dtype for x in got)
    worst = exact.errors(got, wanted).max(1)
    assert (worst <= exact.LIMITS).all(), worst

    jacobians = np.asarray(jax.jit(jax.vmap(jax.jacrev(function)))(inputs), np.longdouble)
    reverse = (jacobians * directions[:, None]).sum(-1).astype(dtype)
    assert exact.errors([got[0], reverse], wanted)[1].max() <= exact.LIMITS[1]


@pytest.mark.long
@pytest.mark.default_compiler
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("framework", ["torch", "jax"])
def test_densities_against_mpmath(framework, dtype):
    pytest.importorskip(framework)
    library = (qj.torch, torch_derivatives) if framework == "torch" else ()
    sigmas, sizes = (1e-3, 0.3, 1.19, 1.21, 10), (1, 1e6)
    close(exact_densities.igso3_errors(dtype, *library, sigmas=sigmas), 0, 4)
    close(exact_densities.fisher_errors(dtype, *library, sizes=sizes), 0, 24)
