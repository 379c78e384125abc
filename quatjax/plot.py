"""Pictures, with Matplotlib. Each function draws on `ax` or new axes, and returns it."""

from typing import Any

import numpy as np

from quatjax._ground.host import Floats
from quatjax._ground.inputs import (
    Argument,
    ArrayLike,
    as_array,
    checked_batch,
    require_option,
)
from quatjax._groups import OnGroup
from quatjax._maps.action import to_matrix
from quatjax._maps.algebra import multiply
from quatjax._maps.euler import to_euler
from quatjax._maps.planar import to_se3
from quatjax._maps.roots import between
from quatjax.check._report import Report
from quatjax.posegraph._graph import PoseGraph, checked_graph

try:
    import matplotlib.pyplot as plt
    from matplotlib.patches import Ellipse
    from mpl_toolkits.mplot3d.art3d import Line3DCollection
except ImportError as error:
    raise ImportError(
        "quatjax.plot needs Matplotlib, from the extra quatjax[plot]: "
        'run pip install ".[plot]" in a clone'
    ) from error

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

_AXIS_COLOURS = {"x": "tab:red", "y": "tab:green", "z": "tab:blue"}


def _rows(function: str, name: str, value: Any, *sizes: int) -> Floats:
    array = np.asarray(as_array(function, name, value), np.float64)
    checked_batch(function, name, array, Argument((sizes,)), {})
    return array.reshape(-1, array.shape[-1])


def _space(function: str, ax: Any) -> Any:
    if ax is None:
        return plt.figure().add_subplot(projection="3d")
    if ax.name != "3d":
        raise ValueError(f'{function}: `ax` must have projection="3d", got {ax.name!r}')
    return ax


def _finished(ax: Any, unit: str) -> Any:
    """Label the axes and fit a cube around everything drawn, so that scales are equal."""
    ranges = np.array(
        [ax.xy_dataLim.intervalx, ax.xy_dataLim.intervaly, ax.zz_dataLim.intervalx]
    )
    half = 0.52 * np.ptp(ranges, axis=1).max() or 1.0
    for name, centre in zip("xyz", ranges.mean(1), strict=True):
        ax.set(
            **{
                f"{name}lim": (centre - half, centre + half),
                f"{name}label": f"{name} ({unit})",
            }
        )
    ax.locator_params(nbins=5)
    ax.set_box_aspect((1, 1, 1), zoom=0.9)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left")
    return ax


def _segments(ax: Any, starts: Floats, ends: Floats, **style: Any) -> None:
    if len(starts):
        ax.add_collection3d(Line3DCollection(np.stack([starts, ends], 1), **style))


def frames(
    poses: ArrayLike, ax: Any = None, *, length: float = 1.0, unit: str = "m"
) -> Any:
    """Draw `(..., 7)` poses or `(..., 4)` rotations as red, green and blue x, y, z axes.

    Examples:
        >>> ax = qj.plot.frames(qj.se3.exp(np.outer(np.arange(4), [2, 0, 0, 0, 0, 0.5])))
    """
    rows, ax = _rows("plot.frames", "poses", poses, 4, 7), _space("plot.frames", ax)
    origins = rows[:, 4:] if rows.shape[1] == 7 else np.zeros((len(rows), 3))
    matrices = np.asarray(to_matrix(rows[:, :4]))
    for k, colour in enumerate(_AXIS_COLOURS.values()):
        _segments(ax, origins, origins + length * matrices[..., k], colors=colour)
    return _finished(ax, unit)


def orientation_path(q: ArrayLike, ax: Any = None, *, axes: str = "xyz") -> Any:
    """Draw where the body's `axes` point on the unit sphere along `(N, 4)` rotations.

    A dot marks the start.

    Examples:
        >>> path = qj.slerp([1, 0, 0, 0], [1, 1, 1, 0], np.linspace(0, 1, 20))
        >>> ax = qj.plot.orientation_path(path)
    """
    name = "plot.orientation_path"
    matrices, ax = np.asarray(to_matrix(_rows(name, "q", q, 4))), _space(name, ax)
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 25))
    sphere = np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)
    ax.plot_wireframe(*sphere, rstride=4, cstride=4, color="0.85", linewidth=0.5)
    for letter in axes:
        require_option(name, "axes", letter, _AXIS_COLOURS)
        path = matrices[..., "xyz".index(letter)].T
        ax.plot(
            *path, "o-", markevery=[0], color=_AXIS_COLOURS[letter], label=f"body {letter}"
        )
    return _finished(ax, "unit sphere")


def trajectory(
    poses: ArrayLike, ax: Any = None, *, label: str | None = None, unit: str = "m"
) -> Any:
    """Draw the path of `(N, 7)` poses. Call it again on the same axes to compare two.

    Examples:
        >>> path = qj.se3.exp(np.outer(np.arange(50), [0.2, 0, 0.02, 0, 0, 0.2]))
        >>> ax = qj.plot.trajectory(path, label="helix")
    """
    rows, ax = _rows("plot.trajectory", "poses", poses, 7), _space("plot.trajectory", ax)
    ax.plot(*rows[:, 4:].T, linewidth=1, label=label)
    return _finished(ax, unit)


def pose_graph(
    graph: PoseGraph, poses: ArrayLike | None = None, ax: Any = None, *, unit: str = "m"
) -> Any:
    """Draw a graph's edges at its own poses ("before"), and at `poses` ("after") if given.

    Examples:
        >>> _ = Path("pair.g2o").write_text("EDGE_SE2 7 9  1 0 0  1 0 0 1 0 1")
        >>> graph = qj.io.read_g2o("pair.g2o")
        >>> ax = qj.plot.pose_graph(graph, qj.posegraph.initialize(graph))
    """
    name = "plot.pose_graph"
    stages = [(checked_graph(name, graph), "before", "tab:orange")]
    if poses is not None:
        stages.append((checked_graph(name, graph, poses), "after", "tab:blue"))
    ax = _space(name, ax)
    for stage, label, colour in stages:
        points = np.asarray(stage.poses)[:, 4:]
        ax.plot(*points.T, ".", markersize=1, color=colour)
        starts, ends = points[stage.edges.T]
        _segments(
            ax,
            starts,
            ends,
            colors=colour,
            linewidths=0.6,
            alpha=0.7,
            label=None if poses is None else label,
        )
    return _finished(ax, unit)


def angular_errors(angles: ArrayLike, ax: Any = None, *, label: str | None = None) -> Any:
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
    ax.grid(True, color="0.9")
    if label:
        ax.legend()
    return ax


def _on_the_map(longitude: Any, latitude: Any) -> tuple[Floats, Floats]:
    """Hammer's equal-area projection. Unlike Matplotlib's own, it can be zoomed."""
    gain = np.sqrt(2 / (1 + np.cos(latitude) * np.cos(longitude / 2)))
    return 2 * gain * np.cos(latitude) * np.sin(longitude / 2), gain * np.sin(latitude)


def _draw_globe(ax: Any, axis: Floats) -> None:
    along, style = np.linspace(-1, 1, 91), {"color": "0.85", "linewidth": 0.6, "zorder": 0}
    for share in np.linspace(-1, 1, 9):
        ax.plot(*_on_the_map(share * np.pi, along * np.pi / 2), **style)
        ax.plot(
            *_on_the_map(along * np.pi, np.full_like(along, share * np.pi / 2)), **style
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
    ax: Any = None,
    *,
    weights: ArrayLike | None = None,
    label: str | None = None,
    axis: ArrayLike = (1, 2, 4),
) -> Any:
    """Draw `(..., 4)` samples as dots on a map of the sphere, to show modes and spread.

    A dot's place is where the body's `axis` points, and its colour the turn about that.
    Areas are true, so uniform samples fill the map evenly. The default axis is skew, which
    keeps the copies under a symmetry apart. `weights`, `(...)`, set the dots' areas. Each
    further set on the same axes gets another marker.

    Examples:
        >>> ax = qj.plot.rotations(qj.symmetry_group("O"), label="a cube")
    """
    name = "plot.rotations"
    rows, (direction,) = _rows(name, "q", q, 4), _rows(name, "axis", axis, 3)
    shares = np.ones(len(rows)) if weights is None else np.asarray(weights, float).ravel()
    if len(shares) != len(rows) or not (np.isfinite(shares) & (shares >= 0)).all():
        raise ValueError(
            f"{name}: `weights` must be {len(rows)} finite numbers from 0 up, one for each "
            f"rotation, got {len(shares)}, from {shares.min(initial=np.inf)} up"
        )
    if not direction.any():
        raise ValueError(f"{name}: `axis` must not be zero, got {axis}")
    ax = ax or plt.figure(figsize=(8, 4)).add_subplot()
    if ax.name != "rectilinear":
        raise ValueError(f"{name}: `ax` must be plain 2D axes, got {ax.name!r}")
    turns = multiply(rows, between([0, 0, 1], direction))
    longitude, colatitude, twist = np.asarray(to_euler(turns, "ZYZ"), float).T
    area = float(np.clip(6000 / max(int(np.count_nonzero(shares)), 1), 3, 40))
    if shares.any():
        shares = np.minimum(shares / shares[shares > 0].mean(), 600 / area)
    earlier = len(ax.collections)
    dots = ax.scatter(
        *_on_the_map(longitude, np.pi / 2 - colatitude),
        s=area * shares,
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
        bar = {"label": "turn about it (degrees)", "ticks": range(-180, 181, 90)}
        ax.figure.colorbar(dots, cax=ax.inset_axes((1.02, 0.1, 0.02, 0.8)), **bar)
    if label:
        for handle in ax.legend(loc="upper left", fontsize="small").legend_handles:
            handle.set(array=None, color="0.3", sizes=[25])
    return ax


def uncertainty(
    poses: ArrayLike | OnGroup,
    covariances: ArrayLike,
    ax: Any = None,
    *,
    sigmas: float = 3,
    unit: str = "m",
) -> Any:
    """Draw a path from above, with an ellipse of so many `sigmas` about each position.

    `poses` is `(N, 7)`, or holds planar poses or similarities. `covariances` is `(N, d, d)`
    per step of `retract`, as `posegraph.covariance` gives it.

    Examples:
        >>> path = qj.se3.exp(np.outer(np.arange(9), [1, 0, 0, 0, 0, 0.3]))
        >>> ax = qj.plot.uncertainty(path, np.arange(9)[:, None, None] * np.eye(6) / 1000)
    """
    name = "plot.uncertainty"
    rows = _rows(
        name, "poses", poses._array if isinstance(poses, OnGroup) else poses, 4, 7, 8
    )
    steps, shifts = rows.shape[1] - 1, min(rows.shape[1] // 2, 3)
    blocks = np.asarray(as_array(name, "covariances", covariances), np.float64)
    checked_batch(
        name, "covariances", blocks, Argument((len(rows), steps, steps), "single"), {}
    )
    if not 0 < sigmas < np.inf:
        raise ValueError(f"{name}: `sigmas` must be a positive number, got {sigmas!r}")
    ax = ax or plt.figure().add_subplot()
    if ax.name != "rectilinear":
        raise ValueError(f"{name}: `ax` must be plain 2D axes, got {ax.name!r}")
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


def sweep(report: Report, ax: Any = None, *, label: str | None = None) -> Any:
    """Draw a `check.sweep` report: each order's error against the angle of the input.

    A cross on the top edge marks a derivative that is not finite. Errors under 1e-17 are
    drawn there.

    Examples:
        >>> ax = qj.plot.sweep(qj.check.sweep(qj.from_rotvec, "rotvec", order=1))
    """
    ax = ax or plt.figure().add_subplot()
    for order in sorted({x.order for x in report.measurements}):
        found = sorted(
            (x.angle, x.error)
            for x in report.measurements
            if x.order == order and x.angle is not None
        )
        angles, errors = np.reshape(found, (-1, 2)).T
        name = f"{label}, order {order}" if label else f"order {order}"
        (line,) = ax.plot(angles, np.maximum(errors, 1e-17), ".-", linewidth=1, label=name)
        broken = angles[np.isnan(errors)]
        if len(broken):
            edge = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(
                broken,
                np.ones_like(broken),
                "x",
                color=line.get_color(),
                label=f"{name}: not finite",
                **edge,
            )
    ax.set_xscale("symlog", linthresh=1e-16, linscale=1.5)
    ax.set_xticks([0, *10.0 ** np.arange(-16, 1, 4)])
    ax.set(
        yscale="log",
        xlim=(0, 10),
        xlabel="angle (rad)",
        ylabel="relative error against finite differences",
    )
    ax.grid(True, color="0.9")
    ax.legend(fontsize="small")
    return ax
