"""Columns of a Jacobian that are only rounding, as a tool's roll is to its tip's place.

Damping is relative to a column's own size, so a step would take such a one for a lever.
"""

from typing import Any

ROUNDING = 16
"""In epsilons, the most that a long residual's derivatives are off."""


def are_rounding(
    columns: Any, values: Any, residuals: Any, xp: Any, least: float = 0
) -> Any:
    """For `(..., n, R)` columns of the `(..., n)` plain numbers of one array.

    A change of one by 1, or by its own size, must be lost in the rounding of what the
    others do to the rows that it touches. A column that is far smaller still, below
    `least` epsilons, is real, as on a plateau. `xp` is like NumPy.
    """
    sizes, reach = abs(columns), abs(values)[..., None]
    effects = xp.minimum(sizes, xp.maximum(sizes * reach, abs(residuals)[..., None, :]))
    most = xp.amax(xp.where(sizes > 0, xp.amax(effects, -2)[..., None, :], 0), -1)
    own = xp.amax(sizes * xp.clip(reach, 1, None), -1)
    unit = float(xp.finfo(columns.dtype).eps) * most
    return (own < ROUNDING * unit) & (own >= least * unit)
