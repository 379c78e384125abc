"""A batch of problems: its arrays, and the function of them with its derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

from quatjax._backends import Array, xp
from quatjax._backends.solving import Expansion, Standalone
from quatjax._solver.dense.unknowns import Unknowns
from quatjax._solver.levenberg.state import Settings
from quatjax._solver.robust_losses import Loss, robust, weight_slope


class Inputs(NamedTuple):
    """All in which a solution is differentiable."""

    data: tuple[Array, ...]
    scale: Array
    """The loss's, `(B, 1)`."""
    bounds: tuple[Array, Array] | None = None
    """Shaped as the values. A group's numbers have infinite ones."""
    weights: Array | None = None
    """`(B, M)` factors of the rows' squared lengths."""
    shared: Any = ()
    """What the function closes over. It alone has no batch axis."""


def rounded_up(rows: int) -> int:
    """By an eighth at most, so that one script serves for many counts of rows."""
    unit = 1 << max(rows.bit_length() - 4, 0)
    return -(-rows // unit) * unit


class RowFunction(NamedTuple):
    function: Callable[..., Array]
    """From one problem's values, and one entry of each operand, to `(rows, k)`."""
    operands: Sequence[Array]
    """Each is `(B or 1, entries or 1, size)`."""


@dataclasses.dataclass(frozen=True)
class Residuals:
    """They are `(B, M, k)`: M rows, on whose lengths the loss acts."""

    unknowns: Unknowns
    loss: Loss
    function: Any = None
    """The user's. None if the derivatives are in closed form, and need no checks."""
    must_be_unique: ClassVar[bool] = False
    """Whether a minimum that is not one point is a failure."""
    is_standalone: ClassVar[bool] = False
    """Whether it calls no framework."""

    @property
    def may_have_plateaus(self) -> bool:
        """As a rate or a scale has, and a rigid motion has not."""
        return not all(
            x.group and x.shape[-1] == x.group.rotation_size + x.group.translation_size
            for x in self.unknowns
        )

    def as_constants(
        self, function: Callable[..., Any], settings: Settings, *trees: Any
    ) -> Any:
        """`function(self, settings, *trees)`, through which no derivative goes."""
        bound: Callable[..., Any] = functools.partial(function, self, settings)
        if self.is_standalone:
            bound = Standalone(function, (self, settings))
        return xp.solving().as_constants(bound, *trees)

    def rows(self, given: Inputs, values: Array) -> Array:
        found = self.function(given.shared, *self.unknowns.parts(values), *given.data)
        rows: Array = xp.astype(found, values.dtype)
        return rows.reshape(*rows.shape, *[1] * (3 - rows.ndim))

    def expanded(self, given: Inputs, values: Array) -> Expansion:
        return xp.solving().expanded(
            lambda step: self.rows(given, self.unknowns.moved(values, step)),
            self.unknowns.zero_step(values),
        )

    def row_functions(self, given: Inputs) -> Sequence[RowFunction]:
        """The residual as functions of single rows, if it is known in that form."""
        return ()

    def _squares(self, given: Inputs, rows: Array) -> Array:
        squares = (rows * rows).sum(-1)
        return squares if given.weights is None else given.weights * squares

    def row_costs(self, given: Inputs, rows: Array) -> Array:
        twice: Array = robust(self._squares(given, rows), self.loss, given.scale, xp)[0]
        return 0.5 * twice

    def cost_of(self, given: Inputs, rows: Array) -> Array:
        return self.row_costs(given, rows).sum(-1)

    def weights_of(self, given: Inputs, rows: Array) -> tuple[Array, Array]:
        """The first two derivatives of twice a row's cost in its squared length."""
        arguments = self._squares(given, rows), self.loss, given.scale, xp
        first, second = robust(*arguments)[1], weight_slope(*arguments)
        if given.weights is None:
            return first, second
        return first * given.weights, second * given.weights * given.weights

    def cost(self, given: Inputs, values: Array) -> Array:
        return self.cost_of(given, self.rows(given, values))
