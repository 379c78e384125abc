"""Sparse least squares on any residual, with gradients through the solution.

`variables` is a dict with a row for each unknown: plain `(N, d)` arrays, or a `Rotation`,
`Pose`, `PlanarPose` or `Similarity` of batch shape `(N,)`. `fixed` is a dict of `(N,)`
masks, for some of them, of the rows that must not move.
"""

from quatjax._ground.exports import publish as _publish
from quatjax.least_squares._entry import cost, covariance, solve
from quatjax.least_squares._result import Result
from quatjax.least_squares._terms import Term

__all__ = ["Result", "Term", "cost", "covariance", "solve"]
_publish(__name__)
