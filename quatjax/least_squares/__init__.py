"""Sparse least squares on any residual, with gradients through the solution.

`variables` is a dict with a row for each unknown: plain `(N, d)` arrays, or a `Rotation`,
`Pose`, `PlanarPose` or `Similarity` of batch shape `(N,)`. `fixed` is a dict, for some of
them, of `(N,)` masks of the rows that must not move, or `(N, d)` masks over a step.
"""

from quatjax._api.pickle_paths import publish as _publish
from quatjax.least_squares._entry import cost, covariance, solve, with_derivatives
from quatjax.least_squares._ready_made import between, prior
from quatjax.least_squares._result import Result
from quatjax.least_squares._terms import Term

__all__ = [
    "Result",
    "Term",
    "between",
    "cost",
    "covariance",
    "prior",
    "solve",
    "with_derivatives",
]
_publish(__name__)
