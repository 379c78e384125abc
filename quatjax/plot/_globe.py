"""Sets of rotations on a map of the sphere."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from quatjax._api.arguments import ArrayLike
from quatjax._api.host import Floats
from quatjax._geometry.so3.algebra import multiply
from quatjax._geometry.so3.euler import to_euler
from quatjax._geometry.so3.roots import between
from quatjax.plot._axes import plane, rows_of


def _on_the_map(longitude: Any, latitude: Any) -> tuple[Floats, Floats]:
    """Hammer's equal-area projection. Unlike Matplotlib's own, it can be zoomed."""
    gain = np.sqrt(2 / (1 + np.cos(latitude) * np.cos(longitude / 2)))
    return 2 * gain * np.cos(latitude) * np.sin(longitude / 2), gain * np.sin(latitude)


def _draw_globe(ax: Any, axis: Floats) -> None:
    along, style = np.linspace(-1, 1, 91), {"color": "0.85", "linewidth": 0.6, "zorder": 0}
    for fraction in np.linspace(-1, 1, 9):
        ax.plot(*_on_the_map(fraction * np.pi, along * np.pi / 2), **style)
        ax.plot(
            *_on_the_map(along * np.pi, np.full_like(along, fraction * np.pi / 2)), **style
        )
    marks = {
        "+x": (0, 0),
        "+y": (1, 0),
        "−y": (-1, 0),
        "−x": (2, 0),
        "+z": (0, 1),
        "−z": (0, -1),
    }
    for text, quarters in marks.items():
        place = _on_the_map(*np.multiply(quarters, np.pi / 2))
        ax.annotate(text, place, color="0.4", ha="center", va="center", fontsize="small")
    direction = ", ".join(f"{x:g}" for x in axis)
    ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel(f"where the body's direction ({direction}) points")


def rotations(
    q: ArrayLike,
    ax: Axes | None = None,
    *,
    weights: ArrayLike | None = None,
    label: str | None = None,
    axis: ArrayLike = (1, 2, 4),
) -> Axes:
    """Draw `(..., 4)` samples as dots on a map of the sphere, to show modes and spread.

    A dot's place is where the body's `axis` points, and its colour the turn about that.
    Areas are true, so uniform samples fill the map evenly. The default axis is skew, which
    keeps the copies under a symmetry apart. `weights`, `(...)`, set the dots' areas. Each
    further set on the same axes gets another marker.

    Examples:
        >>> ax = qj.plot.rotations(qj.symmetry_group("O"), label="a cube")
    """
    name = "plot.rotations"
    rows, (direction,) = rows_of(name, "q", q, 4), rows_of(name, "axis", axis, 3)
    sizes = np.ones(len(rows)) if weights is None else np.asarray(weights, float).ravel()
    if len(sizes) != len(rows) or not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise ValueError(
            f"{name}: `weights` must be {len(rows)} finite numbers from 0 up, one for each "
            f"rotation, got {len(sizes)}, from {sizes.min(initial=np.inf)} up"
        )
    if not direction.any():
        raise ValueError(f"{name}: `axis` must not be zero, got {axis}")
    ax = plane(name, ax, figsize=(8, 4))
    turns = multiply(rows, between([0, 0, 1], direction))
    longitude, colatitude, twist = np.asarray(to_euler(turns, "ZYZ"), float).T
    area = float(np.clip(6000 / max(int(np.count_nonzero(sizes)), 1), 3, 40))
    if sizes.any():
        sizes = np.minimum(sizes / sizes[sizes > 0].mean(), 600 / area)
    earlier = len(ax.collections)
    dots = ax.scatter(
        *_on_the_map(longitude, np.pi / 2 - colatitude),
        s=area * sizes,
        c=np.degrees(twist),
        marker="o^sDv"[earlier % 5],
        cmap="hsv",
        clim=(-180, 180),
        linewidths=0,
        label=label,
    )
    if earlier:
        dots.set(edgecolor="black", linewidth=0.6 if area > 10 else 0)
    else:
        _draw_globe(ax, direction)
        bar: dict[str, Any] = {
            "label": "turn about it (degrees)",
            "ticks": range(-180, 181, 90),
        }
        ax.figure.colorbar(dots, cax=ax.inset_axes((1.02, 0.1, 0.02, 0.8)), **bar)
    if label:
        legend = ax.legend(loc="upper left", fontsize="small")
        for handle in filter(None, legend.legend_handles):
            handle.set(array=None, color="0.3", sizes=[25])
    return ax
