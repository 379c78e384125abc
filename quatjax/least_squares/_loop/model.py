"""What a whole solve asks of a way to solve, beyond what the loop does."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

from quatjax._methods.descent.model import Model
from quatjax.least_squares._problem import Problem, Values


class SparseModel(Model, Protocol):
    """Its costs leave out residuals of fixed rows alone, which could hide the rest."""

    @property
    def problem(self) -> Problem: ...
    def squares(self, values: Values) -> Sequence[Any]: ...
    def with_weights(self, frozen: Sequence[Any]) -> Self: ...
