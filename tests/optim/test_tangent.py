import jax
import pytest

import quatjax as qj
from quatjax._geometry.se3 import SE3
from quatjax.optim._tangent import ambient_gradient, tangent_gradient

from assertions import close


@pytest.mark.slow
def test_a_gradient_goes_to_the_steps_and_back(rng):
    """A line search stores it for `optax.value_and_grad_from_state` in this way."""

    def loss(pose):
        return (qj.se3.apply(pose, [1, 2, 3]) ** 3).sum()

    @jax.jit
    def gradients(pose):
        ambient = jax.grad(loss)(pose)
        return ambient_gradient(SE3, tangent_gradient(SE3, ambient, pose), pose), ambient

    close(*gradients(rng.normal(size=7)), 1e-10)
