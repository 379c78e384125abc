"""The paths by which pickles of version 0.1 name `Alignment` and its neighbours."""

import sys

from quatjax import _alignment, _symmetry

sys.modules[f"{__name__}.alignment"] = _alignment
sys.modules[f"{__name__}.symmetry"] = _symmetry
