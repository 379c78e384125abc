"""H⁺ b, for a Hessian that may have a free gauge, or directions as soft as rounding.

A factor cannot tell the two apart: a long chain bends at 1e-16 of its diagonal D. Products
that go through the Jacobians can. So the factor only preconditions conjugate gradients on
H + τ D. Two such solves cancel the gauge's part, which grows as 1 / τ, and τ falls until
the answer no longer depends on it.
"""

from collections.abc import Callable

import numpy as np

from quatjax._api.host import Floats
from quatjax._solver.sparse.conjugate_gradients import Progress, conjugate_gradients
from quatjax._solver.sparse.flow import IN_PYTHON
from quatjax._solver.sparse_direct.equations import Factor

FACTOR_DAMPING = 1e-13  # of the diagonal: some hundred times its rounding
_SHIFTS = 10.0 ** np.arange(-10, -27, -2)  # the τ
_OPEN = 1e-22  # a direction that is softer than this is open; rounding leaves 1e-30
_SETTLED = 1e-4  # a change whose square, after one refinement, is the error
_FINE, _MOST_STEPS = 1e-24, 300  # of conjugate gradients


class IllConditionedError(np.linalg.LinAlgError):
    """Rounding hides the answer."""


class Inverse:
    def __init__(
        self,
        times: Callable[[Floats], Floats],
        factor: Factor,
        length: Callable[[Floats], float],
    ) -> None:
        """`factor` has the `FACTOR_DAMPING`. `length` is a norm that ignores the gauge."""
        self._times, self._factor, self._length = times, factor, length
        self._diagonal = np.abs(factor.diagonal)

    def _shifted(self, rhs: Floats, shift: float) -> Floats:
        def is_done(now: Progress) -> bool:
            return bool(abs(now.relative_residual) < _FINE or now.count >= _MOST_STEPS)

        added = shift * self._diagonal
        found = conjugate_gradients(
            lambda x: self._times(x) + added * x,
            self._factor.solve,
            rhs,
            is_done,
            IN_PYTHON,
        )
        if not abs(found.relative_residual) < _FINE**0.5:
            raise IllConditionedError
        x: Floats = found.x
        return x

    def open_part(self, step: Floats) -> Floats:
        """The part along which nothing changes, by inverse iteration."""
        for _ in range(3):
            step = _OPEN * self._shifted(self._diagonal * step, _OPEN)
        return step

    def __call__(self, rhs: Floats) -> Floats:
        """Of all solutions, the least in the norm of D."""
        rhs = np.where(self._diagonal > 0, rhs, 0)
        wide, coarse = _SHIFTS[0], self._shifted(rhs, _SHIFTS[0])
        for narrow in _SHIFTS[1:]:
            fine = self._shifted(rhs, narrow)
            if self._length(fine - coarse) <= _SETTLED * self._length(fine):
                break
            wide, coarse = narrow, fine
        else:
            raise IllConditionedError

        def without_gauge(coarse: Floats, fine: Floats) -> Floats:
            result: Floats = (wide * coarse - narrow * fine) / (wide - narrow)
            return result

        x = without_gauge(coarse, fine)
        rest = rhs - self._times(x) - self._diagonal * (narrow * (fine - x))
        return x + without_gauge(self._shifted(rest, wide), self._shifted(rest, narrow))
