"""Pose graphs (g2o, TORO), bundles (BAL), trajectories, COLMAP's images, robots (URDF).

Results are NumPy float64 and int64, in file order. See `docs/files.md` for the forms that
are accepted and the limits on size.
"""

from quatjax._api.pickle_paths import publish as _publish
from quatjax.io._bal import Bundle, read_bal, write_bal
from quatjax.io._colmap import ColmapImages, read_colmap
from quatjax.io._g2o import read_g2o, write_g2o
from quatjax.io._text import FormatError
from quatjax.io._trajectory import Trajectory, read_trajectory, write_trajectory
from quatjax.io._urdf import read_urdf

__all__ = [
    "Bundle",
    "ColmapImages",
    "FormatError",
    "Trajectory",
    "read_bal",
    "read_colmap",
    "read_g2o",
    "read_trajectory",
    "read_urdf",
    "write_bal",
    "write_g2o",
    "write_trajectory",
]
_publish(__name__)
