"""The inverse of the true Hessian on the host, for the implicit function theorem."""

import numpy as np

from quatjax._backends.jax_host import widened
from quatjax._ground.host import Floats
from quatjax._methods.descent.model import Settings
from quatjax.least_squares._host.direct import Direct
from quatjax.least_squares._host.hessian import Hessian
from quatjax.least_squares._host.inverse import FACTOR_DAMPING, IllConditionedError, Inverse
from quatjax.least_squares._host.linearize import Linearization
from quatjax.least_squares._host.selection import Selection
from quatjax.least_squares._loop.graduation import solved
from quatjax.least_squares._problem import Problem, Values

# How much rounding a step to float32 may change what it does to the residuals. Beyond the
# first, the rounded solution's own residuals bend the Hessian; beyond the second, no use
# that JAX makes of the step in float32 would be right.
_SOFT, _TOO_SOFT = 1e-4, 2e-2
_ROUNDING = 2.0**-23 / 12**0.5  # the standard deviation of float32's, relative
_AGAIN = Settings(20, 1e-14, 1e-14, 0.0, progress=False)


def _solution(here: Linearization, rhs: Floats) -> tuple[Floats, float]:
    """The step, and the share of it that float32 would lose."""
    if not np.isfinite(here.cost):
        raise np.linalg.LinAlgError("there is no minimum")
    hessian, equations = Hessian(here), Selection(here.linearizer, here.weights).equations
    factor = equations.factorised(hessian.blocks(), FACTOR_DAMPING)
    step = Inverse(hessian.times, factor, here.length)(rhs)
    rounding = _ROUNDING * np.sqrt(abs(factor.diagonal) @ step**2)
    energy = max(here.curvature(step), abs(float(step @ rhs)))
    return step, float(rounding / np.sqrt(energy)) if energy else 0.0


def newton_step(problem: Problem, values: Values, rhs: Floats) -> Floats:
    """H⁻¹ rhs at a minimum, with H the identity on the fixed rows."""
    is_narrow = rhs.dtype.itemsize < 8
    problem, values, rhs = widened((problem, values, rhs))
    model, is_free = Direct(problem), problem.free(np)
    step, loss = _solution(model.linearized(values), np.where(is_free, rhs, 0))
    if is_narrow and loss > _SOFT:
        values = solved(model, values, _AGAIN).values
        step, loss = _solution(model.linearized(values), np.where(is_free, rhs, 0))
        if loss > _TOO_SOFT:
            raise IllConditionedError
    return np.where(is_free, step, rhs)
