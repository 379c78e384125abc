"""The distribution of angular errors."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from quatjax._api.arguments import ArrayLike


def angular_errors(
    angles: ArrayLike, ax: Axes | None = None, *, label: str | None = None
) -> Axes:
    """Draw the share of `angles`, given in radians, that exceeds each error in degrees.

    Both scales are logarithmic, so that rare large errors show.

    Examples:
        >>> ax = qj.plot.angular_errors(qj.angle(qj.random(jax.random.key(0), (100,))))
    """
    degrees = np.sort(np.degrees(np.asarray(angles, np.float64)), axis=None)
    ax = ax or plt.figure().add_subplot()
    ax.plot(
        degrees,
        np.arange(len(degrees), 0, -1) * 100 / max(len(degrees), 1),
        drawstyle="steps-pre",
        label=label,
    )
    ax.set(
        yscale="log", xlabel="angular error (degrees)", ylabel="share at or above it (%)"
    )
    ax.set_xscale("log" if (degrees > 0).any() else "linear")
    ax.tick_params("x", which="minor", labelsize="x-small")  # or a short range's overlap
    ax.grid(True, color="0.9")
    if label:
        ax.legend()
    return ax
