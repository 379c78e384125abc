"""A checker's report as one row of verdicts for each order of derivative."""

import enum
import itertools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from quatjax.check._causes import KINK, POLE
from quatjax.check._report import Finding, Report
from quatjax.plot._axes import plane

_ID = "quatjax sweep"
_ROWS = {0: "value", 1: "1st derivative", 2: "2nd derivative"}
_NO_ANGLE = 8.0  # the place, beyond a whole turn, of inputs that are no rotation
# Each decade from 1e-16 to 1 is one unit wide, and the axis is linear from there.
_ANGLES = [-1, 0, 1e-30, 1e-20, *np.logspace(-16, 0, 17), math.pi, 2 * math.pi, 8, 9]
_PLACES = [-0.7, 0, 1, 1.7, *np.arange(17) + 2.5, 22, 23.5, 25.5, 26.5]
_TICKS = {0: "0", **{10.0**k: f"1e{k}" for k in range(-16, 0, 2)}, 1: "1"}
_TICKS |= {math.pi: "π", 2 * math.pi: "2π"}


class _Verdict(enum.IntEnum):
    """Of several inputs with one angle, the highest shows."""

    RIGHT = enum.auto()
    KINK = enum.auto()
    WRONG = enum.auto()
    NOT_FINITE = enum.auto()


_MARKS: dict[_Verdict, dict[str, Any]] = {
    _Verdict.RIGHT: {"label": "right", "marker": ".", "color": "tab:blue"},
    _Verdict.KINK: {"label": "kink or pole", "marker": "o", "color": "0.45", "mfc": "none"},
    _Verdict.WRONG: {"label": "wrong", "marker": "s", "color": "tab:red"},
    _Verdict.NOT_FINITE: {"label": "NaN or infinite", "marker": "X", "color": "black"},
}


def _verdicts(report: Report) -> dict[int, dict[float, _Verdict]]:
    """For each order, by rising angle. Order 0 is there only if something fails in it."""
    angles = {x.where: x.angle for x in report.measurements}
    orders = {x.order for x in report.measurements} | {x.order for x in report.failures}
    rows: dict[int, dict[float, _Verdict]] = {order: {} for order in sorted(orders)}

    def enter(order: int, angle: float | None, verdict: _Verdict) -> None:
        at = _NO_ANGLE if angle is None else angle
        rows[order][at] = max(verdict, rows[order].get(at, verdict))

    def angle_of(finding: Finding) -> float | None:
        return angles.get(finding.where) if finding.angle is None else finding.angle

    for x in report.measurements:
        enter(
            x.order, x.angle, _Verdict.NOT_FINITE if np.isnan(x.error) else _Verdict.RIGHT
        )
        if 0 in rows:
            enter(0, x.angle, _Verdict.RIGHT)
    for note, order in itertools.product(report.notes, rows):
        if note.cause == POLE or (note.cause == KINK and order):
            enter(order, angle_of(note), _Verdict.KINK)
    for failure in report.failures:
        is_nan = (
            not math.isfinite(failure.got or 0) or "value is not finite" in failure.cause
        )
        verdict = _Verdict.NOT_FINITE if is_nan else _Verdict.WRONG
        enter(failure.order, angle_of(failure), verdict)
    return {order: dict(sorted(row.items())) for order, row in rows.items()}


def _failing_spans(row: dict[float, _Verdict]) -> list[tuple[float, float]]:
    runs = itertools.groupby(row, lambda at: (row[at] >= _Verdict.WRONG, at == _NO_ANGLE))
    spans = (list(angles) for (fails, _), angles in runs if fails)
    return [(angles[0], angles[-1]) for angles in spans]


def _caption(report: Report, order: int, row: dict[float, _Verdict]) -> str:
    def named(angle: float) -> str:
        if 0 < abs(math.pi - angle) < 0.02:
            return f"π − {math.pi - angle:.0e}"
        return _TICKS[angle] if angle in (math.pi, 2 * math.pi) else f"{angle:.2g}"

    spans = _failing_spans(row)
    turns = [" to ".join(dict.fromkeys(map(named, x))) for x in spans if x[0] != _NO_ANGLE]
    places = [", ".join(turns[:3] + ["…"] * (len(turns) > 3)) + " rad"] * bool(turns)
    places += ["inputs with no angle"] * (len(turns) < len(spans))
    errors = [x.error for x in report.measurements if x.order == order and x.error > 0]
    worst = f"; worst relative error {max(errors):.1e}" if errors else ""
    if _Verdict.NOT_FINITE in row.values() and _Verdict.WRONG not in row.values():
        worst = "; not finite"
    return (f"FAILS at {' and '.join(places)}" if spans else "ok") + worst


def _draw_row(ax: Any, y: int, row: dict[float, _Verdict], caption: str) -> None:
    spans = _failing_spans(row)
    for span in spans:
        ax.plot(span, [y, y], color="#f9c9c6", linewidth=14, solid_capstyle="round")
    for verdict, mark in _MARKS.items():
        if angles := [at for at in row if row[at] == verdict]:
            ax.plot(angles, [y] * len(angles), linestyle="", markersize=6, **mark)
    style = {"color": "firebrick", "weight": "bold"} if spans else {"color": "0.35"}
    above = {"xytext": (-4, 10), "textcoords": "offset points"}
    ax.annotate(caption, (0, y), fontsize="small", gid=_ID, **above, **style)


def _draw_frame(ax: Any, names: list[str], shows_others: bool) -> None:
    to_place, to_angle = (
        lambda x, a=a, b=b: np.interp(x, a, b)
        for a, b in itertools.permutations((_ANGLES, _PLACES))
    )
    ax.set_xscale("function", functions=(to_place, to_angle))
    ticks = _TICKS | ({_NO_ANGLE: "none"} if shows_others else {})
    ax.set_xticks(list(ticks), list(ticks.values()), fontsize="small")
    ax.set_yticks(range(len(names)), names)
    ax.set(xlim=(-1, 9 if shows_others else 7), ylim=(max(len(names), 1) - 0.6, -0.7))
    ax.set(xlabel="angle of the input (rad)", axisbelow=True)
    ax.grid(True, axis="x", color="0.92")
    marks = [Line2D([], [], linestyle="", **mark) for mark in _MARKS.values()]
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    ax.legend(handles=marks, ncols=len(marks), fontsize="small", **place)


def sweep(report: Report, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw a `check.sweep` report: a row for each order, with a verdict at each angle.

    Failing angles are shaded, and named above the row with its worst error. Each further
    report on the same axes adds its rows below.

    Examples:
        >>> ax = qj.plot.sweep(qj.check.sweep(qj.from_rotvec, "rotvec", order=1))
    """
    if ax is None:
        ax = plane("plot.sweep", None, layout="constrained")
        ax.figure.set_gid(_ID)
    ax, rows = plane("plot.sweep", ax), _verdicts(report)
    has_rows = any(text.get_gid() == _ID for text in ax.texts)
    names = [x.get_text() for x in ax.get_yticklabels()] if has_rows else []
    for order, row in rows.items():
        _draw_row(ax, len(names), row, _caption(report, order, row))
        names.append(f"{label}\n{_ROWS[order]}" if label else _ROWS[order])
    _draw_frame(
        ax, names, any(_NO_ANGLE in np.asarray(line.get_xdata()) for line in ax.lines)
    )
    if isinstance(ax.figure, Figure) and ax.figure.get_gid() == _ID:
        ax.figure.set_size_inches(9, 1.1 + 0.65 * len(names))
    return ax
