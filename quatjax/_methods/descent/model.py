"""What the loop asks of a way to solve, and what it carries from step to step."""

import enum
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from quatjax._methods.descent import damping

Values: TypeAlias = Any
"""The unknowns, in whatever form the model keeps them."""
_TOLERANCE, _POLISH = 1e-6, 1e-12


class Flow(Protocol):
    """Control flow in Python, in JAX or over a batch, so that a loop is written once."""

    @property
    def xp(self) -> Any: ...
    def while_loop(self, goes_on: Any, step: Any, state: Any, /) -> Any: ...
    def cond(self, condition: Any, chosen: Any, otherwise: Any, /) -> Any: ...
    def map(self, function: Callable[[Any], Any], xs: Any, /) -> Any: ...

    def select(self, condition: Any, chosen: Any, otherwise: Any, /) -> Any:
        """Between two whole pytrees."""

    def row(self, matrix: Any, index: Any, /) -> Any: ...

    def call(self, function: Callable[..., None], /, *arguments: Any) -> None:
        """A Python function, for its side effects."""


class Stop(enum.IntEnum):
    """Results store these numbers, so they must never change."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITERATIONS = 2
    STALLED = 3
    INVALID = 4

    @classmethod
    def first_of(cls, xp: Any, **conditions: Any) -> Any:
        stop = xp.asarray(cls.RUNNING.value, dtype=xp.int32)
        for name, holds in reversed(conditions.items()):
            stop = xp.where(xp.asarray(holds), cls[name.upper()].value, stop)
        return stop


class Settings(NamedTuple):
    max_iterations: int
    tolerance: Any
    polish: Any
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
    values: Values
    cost: Any
    """Before the step."""
    predicted_reduction: Any
    diagonal: Any
    """Of JᵀWJ, before the step."""
    is_refused: Any = False
    """Whether its acceleration is too large."""
    is_solved: Any = True
    """Whether the linear solve was finished."""
    is_fresh: Any = True
    """Whether it used the present Hessian, so that a failure calls for more damping."""


class Problem(Protocol):
    @property
    def values(self) -> Values:
        """The start."""

    @property
    def is_small(self) -> bool:
        """Whether second derivatives are worth their cost from the first step on."""

    def rounding_cost(self, values: Values, diagonal: Any, xp: Any) -> Any:
        """What rounding the variables can cost, given the Hessian's diagonal."""


class Model(Protocol):
    """A way to evaluate a problem and to solve its damped normal equations."""

    @property
    def problem(self) -> Problem: ...
    @property
    def flow(self) -> Flow: ...
    @property
    def dtype(self) -> Any: ...
    def cost(self, values: Values) -> Any: ...
    def moved(self, values: Values, step: Any) -> Values: ...

    def proposal(
        self, values: Values, damping: Any, largest: Any, is_careful: Any, tolerance: Any
    ) -> Proposal:
        """If it `is_careful`: with acceleration, and a diagonal of at least `largest`."""

    def dense(self, values: Values) -> tuple[Any, ...]:
        """The cost, its gradient, the matrices JᵀWJ and the true Hessian, and any more."""


class Run(NamedTuple):
    values: Values
    iterations: Any
    taken: Any
    """How many of them were accepted."""
    damping: Any
    stop: Any
    largest: Any
    """The most that each entry of the diagonal has been."""
    highest: Any
    """The cost at the start."""
