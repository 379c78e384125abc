"""What a solve returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from quatjax._api.result_types import AnyArray, Count, Flag, Number
from quatjax._backends.jax.export import serializable
from quatjax._solver.levenberg.state import Stop


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The result of `solve`. A pytree; outside a trace its scalars are Python's.

    Attributes:
        variables: In the containers and float types that were given.
        cost: At those variables.
        iterations: The steps tried, rejected ones included.
        converged: Whether the variables are a local minimum to the tolerance.
        weights: For each term, M numbers from 0 for a rejected residual to 1.
        stop: The `reason`, as a number from 1 to 4 that can pass through `jit`.
    """

    variables: dict[str, Any]
    cost: Number
    iterations: Count
    converged: Flag
    weights: tuple[AnyArray, ...]
    stop: Count

    @property
    def reason(self) -> str | list[Any]:
        """Why it stopped: `"converged"`, `"max_iterations"`, `"stalled"` or `"invalid"`.

        It has stalled if no step lowers the cost, as at a jump or with a wrong derivative.
        Invalid input, such as a NaN, is an error outside a trace. A batch gives a list.
        """
        names = np.array([x.name.lower() for x in Stop])
        reason: str | list[Any] = names[np.asarray(self.stop)].tolist()
        return reason
