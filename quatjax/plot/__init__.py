"""Pictures, with Matplotlib. Each function draws on `ax` or new axes, and returns it."""

try:
    import matplotlib as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        "quatjax.plot needs Matplotlib, from the extra quatjax[plot]: "
        'run pip install ".[plot]" in a clone'
    ) from error

from quatjax._api.pickle_paths import publish as _publish
from quatjax.plot._ellipses import uncertainty
from quatjax.plot._errors import angular_errors
from quatjax.plot._globe import rotations
from quatjax.plot._space import frames, orientation_path, pose_graph, trajectory
from quatjax.plot._sweep import sweep

__all__ = [
    "angular_errors",
    "frames",
    "orientation_path",
    "pose_graph",
    "rotations",
    "sweep",
    "trajectory",
    "uncertainty",
]
_publish(__name__)
