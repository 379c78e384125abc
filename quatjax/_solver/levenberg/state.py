"""The options of a solve, and what the loop carries from step to step."""

import enum
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from quatjax._backends import Array
from quatjax._solver.levenberg import damping
from quatjax._solver.levenberg.control_flow import Namespace

Values: TypeAlias = Any
"""The unknowns, in whatever form the model keeps them."""
_TOLERANCE, _POLISH = 1e-6, 1e-12


class Stop(enum.IntEnum):
    """Results store these numbers, so they must never change."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITERATIONS = 2
    STALLED = 3
    INVALID = 4

    @classmethod
    def first_of(cls, xp: Namespace, **conditions: Array | bool) -> Array:
        stop = xp.asarray(cls.RUNNING.value, dtype=xp.int32)
        for name, holds in reversed(conditions.items()):
            stop = xp.where(xp.asarray(holds), cls[name.upper()].value, stop)
        return stop


class Settings(NamedTuple):
    max_iterations: int
    tolerance: Array | float
    polish: Array | float
    """A finer tolerance, which it goes on to while the predicted reductions halve."""
    damping: float
    """The first, as a fraction of the Hessian's diagonal."""
    progress: bool
    quantile: float = 0.5
    """Graduation starts at ten times the residual at this quantile."""


def checked_settings(
    function: str, max_iterations: int, tolerance: float, progress: bool
) -> Settings:
    if not isinstance(max_iterations, numbers.Integral) or max_iterations < 0:
        raise ValueError(
            f"{function}: `max_iterations` must be an integer from 0 up, got "
            f"{max_iterations!r}"
        )
    if not isinstance(tolerance, numbers.Real) or not tolerance >= 0:
        raise ValueError(
            f"{function}: `tolerance` must be a number from 0 up, got {tolerance!r}"
        )
    limit = min(int(max_iterations), 2**30)
    return Settings(limit, float(tolerance), float(tolerance), 0.0, bool(progress))


def settings_for(
    function: str, max_iterations: int, tolerance: float | None, progress: bool = False
) -> Settings:
    """For a start that may be far off, with the default for a `tolerance` of None."""
    given = _TOLERANCE if tolerance is None else tolerance
    found = checked_settings(function, max_iterations, given, progress)
    return found._replace(
        damping=damping.FIRST, polish=_POLISH if tolerance is None else found.polish
    )


class Proposal(NamedTuple):
    """A damped step. The loop decides whether to take it."""

    values: Values
    cost: Array
    """Before the step."""
    predicted_reduction: Array
    diagonal: Array
    """Of JᵀWJ, before the step."""
    is_refused: Array | bool = False
    """Whether its acceleration is too large."""
    is_solved: Array | bool = True
    """Whether the linear solve was finished."""
    is_fresh: Array | bool = True
    """Whether it used the present Hessian, so that a failure calls for more damping."""
    cost_at_stake: Array | None = None
    """As `stopping.cost_at_stake` gives it. None stands for the whole cost."""


class Quadratic(NamedTuple):
    """The cost about a point. A held unknown has nothing but the Hessian's diagonal."""

    cost: Array
    gradient: Array
    gram: Array
    """JᵀWJ."""
    hessian: Array
    cost_at_stake: Callable[[Array], Array]
    """Of a step."""
    newton: Any = None
    """Newton's step, in the model's own form, if the model has found it already."""


class Run(NamedTuple):
    """A solve so far."""

    values: Values
    iterations: Array
    accepted: Array
    """How many of the iterations' steps were taken."""
    damping: Array
    stop: Array
    max_diagonal: Array
    """The most that each entry of the diagonal of JᵀWJ has been."""
    max_cost: Array
