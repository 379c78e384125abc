"""Frames, paths and graphs in three dimensions, with equal scales."""

from typing import Any

import numpy as np
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from quatjax._api.arguments import ArrayLike, require_option
from quatjax._api.host import Floats
from quatjax._geometry.so3.action import to_matrix
from quatjax.plot._axes import rows_of, space
from quatjax.posegraph._graph import PoseGraph, checked_graph

_AXIS_COLOURS = {"x": "tab:red", "y": "tab:green", "z": "tab:blue"}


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
    poses: ArrayLike, ax: Axes3D | None = None, *, length: float = 1.0, unit: str = "m"
) -> Axes3D:
    """Draw `(..., 7)` poses or `(..., 4)` rotations as red, green and blue x, y, z axes.

    Examples:
        >>> ax = qj.plot.frames(qj.se3.exp(np.outer(np.arange(4), [2, 0, 0, 0, 0, 0.5])))
    """
    rows, ax = rows_of("plot.frames", "poses", poses, 4, 7), space("plot.frames", ax)
    origins = rows[:, 4:] if rows.shape[1] == 7 else np.zeros((len(rows), 3))
    matrices = np.asarray(to_matrix(rows[:, :4]))
    for k, colour in enumerate(_AXIS_COLOURS.values()):
        _segments(ax, origins, origins + length * matrices[..., k], colors=colour)
    return _finished(ax, unit)


def orientation_path(
    q: ArrayLike, ax: Axes3D | None = None, *, axes: str = "xyz"
) -> Axes3D:
    """Draw where the body's `axes` point on the unit sphere along `(N, 4)` rotations.

    A dot marks the start.

    Examples:
        >>> path = qj.slerp([1, 0, 0, 0], [1, 1, 1, 0], np.linspace(0, 1, 20))
        >>> ax = qj.plot.orientation_path(path)
    """
    name = "plot.orientation_path"
    matrices, ax = np.asarray(to_matrix(rows_of(name, "q", q, 4))), space(name, ax)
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
    poses: ArrayLike, ax: Axes3D | None = None, *, label: str | None = None, unit: str = "m"
) -> Axes3D:
    """Draw the path of `(N, 7)` poses. Call it again on the same axes to compare two.

    Examples:
        >>> path = qj.se3.exp(np.outer(np.arange(50), [0.2, 0, 0.02, 0, 0, 0.2]))
        >>> ax = qj.plot.trajectory(path, label="helix")
    """
    rows, ax = rows_of("plot.trajectory", "poses", poses, 7), space("plot.trajectory", ax)
    ax.plot(*rows[:, 4:].T, linewidth=1, label=label)
    return _finished(ax, unit)


def pose_graph(
    graph: PoseGraph,
    poses: ArrayLike | None = None,
    ax: Axes3D | None = None,
    *,
    unit: str = "m",
) -> Axes3D:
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
    ax = space(name, ax)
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
