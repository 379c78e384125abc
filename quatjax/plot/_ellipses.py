"""Covariances as ellipses on a path."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from quatjax._api.arguments import Argument, ArrayLike, as_array, checked_batch
from quatjax._geometry.se2 import to_se3
from quatjax._geometry.so3.action import to_matrix
from quatjax._markers import OnGroup
from quatjax.plot._axes import plane, rows_of


def uncertainty(
    poses: ArrayLike | OnGroup,
    covariances: ArrayLike,
    ax: Axes | None = None,
    *,
    sigmas: float = 3,
    unit: str = "m",
) -> Axes:
    """Draw a path from above, with an ellipse of so many `sigmas` about each position.

    `poses` is `(N, 7)`, or holds planar poses or similarities. `covariances` is `(N, d, d)`
    per step of `retract`, as `posegraph.covariance` gives it.

    Examples:
        >>> path = qj.se3.exp(np.outer(np.arange(9), [1, 0, 0, 0, 0, 0.3]))
        >>> ax = qj.plot.uncertainty(path, np.arange(9)[:, None, None] * np.eye(6) / 1000)
    """
    name = "plot.uncertainty"
    rows = rows_of(
        name, "poses", poses._array if isinstance(poses, OnGroup) else poses, 4, 7, 8
    )
    steps, shifts = rows.shape[1] - 1, min(rows.shape[1] // 2, 3)
    blocks = np.asarray(as_array(name, "covariances", covariances), np.float64)
    checked_batch(
        name, "covariances", blocks, Argument((len(rows), steps, steps), "single"), {}
    )
    if not 0 < sigmas < np.inf:
        raise ValueError(f"{name}: `sigmas` must be a positive number, got {sigmas!r}")
    ax = plane(name, ax)
    places = rows[:, 2:] if shifts == 2 else rows[:, 4:6]
    q = np.asarray(to_se3(rows * [1, 1, 0, 0]))[:, :4] if shifts == 2 else rows[:, :4]
    to_ground = (
        np.asarray(to_matrix(q))[:, :2, :shifts] * rows[:, 7:].prod(1)[:, None, None]
    )
    variances, axes = np.linalg.eigh(to_ground @ blocks[:, :shifts, :shifts] @ to_ground.mT)
    (line,) = ax.plot(*places.T, ".-", linewidth=1, markersize=3)
    style = {"fill": False, "color": line.get_color(), "alpha": 0.6, "linewidth": 0.8}
    widths = 2 * sigmas * np.sqrt(np.maximum(variances, 0))
    for place, (short, long), (x, y) in zip(places, widths, axes[..., 1], strict=True):
        ax.add_patch(
            Ellipse(place, long, short, angle=np.degrees(np.arctan2(y, x)), **style)
        )
    ax.set(aspect="equal", xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    ax.autoscale_view()
    return ax
