"""Curves through or near a sequence of rotations or poses.

Controls and keys are `(N, ..., 4)`, and a curve at the times `t` is
`t.shape + batch + (4,)`. Sign jumps in the sequence do not matter: the curve is
continuous on the sphere, with the sign of the first element. `bspline` and `bezier` also
take the elements of `se2`, `se3` or `sim3`, if `group` names it.
"""

from quatjax._api.pickle_paths import publish as _publish
from quatjax.spline._cumulative import bezier, bspline
from quatjax.spline._keys import interpolate

__all__ = ["bezier", "bspline", "interpolate"]
_publish(__name__)
