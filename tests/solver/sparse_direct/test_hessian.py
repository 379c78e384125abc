import jax
import jax.numpy as jnp

from quatjax._solver.sparse_direct.direct_model import DirectModel
from quatjax.least_squares import Term
from quatjax.least_squares._checks import checked_problem

from assertions import close


def residual(x, y):
    return jnp.sin(x) * x[::-1] - y


def test_the_hessian_has_the_curvature_of_the_residuals_and_of_the_loss(rng):
    x, seen = rng.normal(size=2), 2 * rng.normal(size=(3, 2))
    term = Term(residual, [("x", [0, 0, 0])], (seen,), loss="cauchy", loss_scale=1.0)
    problem = checked_problem("solve", [term], {"x": x[None]}, None)
    found = DirectModel(problem).quadratic(problem.values)

    def cost(x):
        return 0.5 * sum(jnp.log1p((residual(x, y) ** 2).sum()) for y in seen)

    wanted = jax.jit(lambda x: (cost(x), jax.grad(cost)(x), jax.hessian(cost)(x)))(x)
    close((found.cost, found.gradient, found.hessian), wanted)
