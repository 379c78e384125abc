"""A gradient checker for any JAX function, which knows where rotation code breaks.

The reference is extrapolated finite differences in float64, so it does not depend on the
function's own derivative rules. There is no step to set.
"""

from quatjax._api.pickle_paths import publish as _publish
from quatjax.check._entry import assert_gradients, gradients, jacobian, sweep
from quatjax.check._report import Finding, Measurement, Report

__all__ = [
    "Finding",
    "Measurement",
    "Report",
    "assert_gradients",
    "gradients",
    "jacobian",
    "sweep",
]
_publish(__name__)
