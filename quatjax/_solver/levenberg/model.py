"""What the loop asks of a problem, and of a way to solve its linear systems."""

from typing import Any, Protocol

from quatjax._backends import Array
from quatjax._solver.levenberg.control_flow import ControlFlow, Namespace
from quatjax._solver.levenberg.state import Proposal, Quadratic, Run, Values


class Problem(Protocol):
    @property
    def values(self) -> Values:
        """The start."""

    @property
    def is_small(self) -> bool:
        """Whether second derivatives are worth their cost from the first step on."""

    def rounding_cost(self, values: Values, diagonal: Array, xp: Namespace) -> Array:
        """What rounding the variables can cost, given the Hessian's diagonal."""


class Model(Protocol):
    """A way to evaluate a problem and to solve its damped normal equations."""

    @property
    def problem(self) -> Problem: ...
    @property
    def flow(self) -> ControlFlow: ...
    @property
    def dtype(self) -> Any: ...
    @property
    def resolution(self) -> float:
        """The share of the diagonal that rounding hides in its linear solves."""

    def cost(self, values: Values) -> Array: ...
    def moved(self, values: Values, step: Array) -> Values: ...
    def quadratic(self, values: Values) -> Quadratic: ...

    def proposal(
        self, run: Run, is_careful: Array | bool, tolerance: Array | float
    ) -> Proposal:
        """If it `is_careful`: with acceleration, and damped by `run.max_diagonal`."""
