"""The inverse of the true Hessian on the host, for the implicit function theorem."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quatjax._api.host import Floats
from quatjax._backends.jax.host import widened
from quatjax._solver.implicit.balance import balanced_forces, imbalance
from quatjax._solver.sparse.flow import IN_PYTHON
from quatjax._solver.sparse.problem import Problem, Values
from quatjax._solver.sparse_direct.direct_model import DirectModel
from quatjax._solver.sparse_direct.equations import Equations
from quatjax._solver.sparse_direct.hessian import Hessian
from quatjax._solver.sparse_direct.inverse import (
    FACTOR_DAMPING,
    IllConditionedError,
    Inverse,
)
from quatjax._solver.sparse_direct.linearize import Linearization
from quatjax._solver.sparse_direct.selection import Selection

# How much an error in a step may change what it does to the residuals. Beyond the first,
# the forces are worth balancing; beyond the second, no use that JAX makes of the step in
# float32 would be right.
_SOFT, _TOO_SOFT = 1e-4, 2e-2
_ROUNDING = 2.0**-23 / 12**0.5  # the standard deviation of float32's, relative
# Of balanced forces, by bytes in a float. With less, rounding in a product would carry the
# right-hand side's own rounding from one direction of the gauge into another.
_LEAST_WEAKENING = {4: 1e-5, 8: 1e-10}


class _Solution(NamedTuple):
    step: Floats
    softness: float
    """How many times a relative error in the step's entries grows in its effect."""


def _solution(
    hessian: Hessian, length: Callable[[Floats], float], equations: Equations, rhs: Floats
) -> _Solution:
    factor = equations.factorised(hessian.blocks(), FACTOR_DAMPING)
    step = Inverse(hessian.times, factor, length)(rhs)
    energy, size = abs(step @ rhs), abs(factor.diagonal) @ step**2
    return _Solution(step, float(np.sqrt(size / energy)) if energy else 0.0)


def _trusted_solution(here: Linearization, rhs: Floats, weakening: float) -> _Solution:
    """Balancing takes two more factorisations, which a stiff problem can do without."""
    hessian, equations = Hessian(here), Selection(here.linearizer, here.weights).equations
    left = imbalance(here, hessian.remainder_times, here.diagonal(), np)
    if not left.is_smooth and rhs.any():
        raise np.linalg.LinAlgError("the minimum has no derivative")
    with contextlib.suppress(np.linalg.LinAlgError):
        found = _solution(hessian, here.length, equations, rhs)
        if left.bend * found.softness <= _SOFT:
            return found
    blended = equations.factorised(
        hessian.blended_blocks(left.share), max(FACTOR_DAMPING, left.damping)
    )
    forces, creep = balanced_forces(here, blended.solve, weakening, IN_PYTHON)
    balanced = Hessian(here, forces)

    def length(step: Floats) -> float:
        """Along a gauge that turns the residuals, JᵀWJ alone is not zero."""
        gram, energy = abs(here.curvature(step)), abs(step @ balanced.times(step))
        return float(np.sqrt(np.clip(energy - creep * gram, 0, gram)))

    return _solution(balanced, length, equations, rhs)


def newton_step(problem: Problem, values: Values, rhs: Floats) -> Floats:
    """H⁻¹ rhs at a minimum, with H the identity on the fixed rows."""
    width = rhs.dtype.itemsize
    problem, values, rhs = widened((problem, values, rhs))
    here, is_free = DirectModel(problem).linearized(values), problem.free(np)
    if not np.isfinite(here.cost):
        raise np.linalg.LinAlgError("there is no minimum")
    step, softness = _trusted_solution(
        here, np.where(is_free, rhs, 0), _LEAST_WEAKENING[width]
    )
    if width < 8 and _ROUNDING * softness > _TOO_SOFT:
        raise IllConditionedError
    return np.where(is_free, step, rhs)
