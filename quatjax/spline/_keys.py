"""Interpolation of keys at uneven times."""

import operator
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from quatjax._api.arguments import (
    FREE_SCALAR,
    QUATERNION_SEQUENCE,
    Argument,
    ArrayLike,
    as_array,
    require_length,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._api.masking import masked, masked_tracks, masks_itself
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.differentials import exp_step_inverse
from quatjax._geometry.so3.geodesics import sphere_slerp, stepped
from quatjax.spline._cubic import smooth_rates, with_end_rates
from quatjax.spline._cumulative import (
    first_at_each_time,
    over_batch,
    points_and_steps,
    take,
)

_NAME = "spline.interpolate"


def _key_rates(steps: Vector, spans: Array, smooth: bool) -> Vector:
    """The body rate on S³ at each key."""
    widths = over_batch(spans, steps)
    means = masked(operator.truediv, steps, widths)
    both = steps.map(lambda x: x[:-1] + x[1:])
    inner = masked(operator.truediv, both, widths[:-1] + widths[1:])
    if smooth and spans.shape[0] > 1:  # then each rate depends on the whole track
        tracks = join(inner), join(steps), widths[..., None]
        inner = split(masked_tracks(_smoothed, tracks, widths.ndim - 1, keeps_time=True))
    return with_end_rates(inner, means)


def _smoothed(guess: Array, steps: Array, widths: Array) -> Array:
    return join(smooth_rates(split(guess), split(steps), widths[..., 0]))


def _slerp(start: Vector, step: Vector, u: Array) -> Array:
    return join(stepped(start, step * u))


def _squad(start: Vector, step: Vector, first: Vector, last: Vector, u: Array) -> Vector:
    """Shoemake's curve, with inner points that give the slopes `first` and `last`."""
    after = stepped(start, (first - step) * 0.5)
    before = stepped(stepped(start, step), (step - last) * 0.5)
    # These follow the sphere: a change of sign part-way would be a jump.
    inner = sphere_slerp(after, before, u)
    return sphere_slerp(stepped(start, step * u), inner, 2 * u * (1 - u))


def _cubic(start: Vector, step: Vector, first: Vector, last: Vector, u: Array) -> Vector:
    """Hermite's cubic in the step from `start`."""
    bend = first * (1 - u) - exp_step_inverse(-step, last) * u
    return stepped(start, step * (u * u * (3 - 2 * u)) + bend * (u * (1 - u)))


@array_function(
    _NAME,
    times=Argument(("N",), "single"),
    keys=QUATERNION_SEQUENCE,
    t=FREE_SCALAR,
    method=("slerp", "squad", "cubic"),
)
@masks_itself
def _interpolate(times: ArrayLike, keys: ArrayLike, t: ArrayLike, method: str) -> Array:
    times, t = xp.asarray(times), xp.asarray(t)
    require_length(_NAME, "keys", times.shape[0], 1)
    points, steps = points_and_steps(keys)
    if times.shape[0] == 1:
        return join(first_at_each_time(points, t))
    spans = times[1:] - times[:-1]
    spans = spans * xp.nan_unless((spans > 0).all(), spans)
    segment = xp.clip(xp.searchsorted(times, t, side="right") - 1, 0, spans.shape[0] - 1)
    begins, span = xp.take(times, segment), xp.take(spans, segment)
    # Unlike a clip, this keeps the whole derivative at the end keys themselves.
    inside = xp.where((t < times[0]) | (t > times[-1]), begins, t)
    share = xp.masked(operator.truediv, [inside - begins, span], t.ndim)
    u = over_batch(xp.where(t > times[-1], 1 + 0 * spans[0], share), points)
    start, step = take(points, segment), take(steps, segment)
    if method == "slerp":
        return masked(_slerp, start, step, u)

    def curve(start: Vector, step: Vector, u: Array, span: Array, *rates: Vector) -> Array:
        first, last = (rate * span for rate in rates)
        return join((_squad if method == "squad" else _cubic)(start, step, first, last, u))

    rates = _key_rates(steps, spans, smooth=method == "cubic")
    ends = (take(rates, segment + k) for k in (0, 1))
    return masked(curve, start, step, u, over_batch(span, points), *ends)


def _require_resolved(times: Any, t: Any, dtype: np.dtype[Any]) -> None:
    """Known `times` must increase, and the type of `t` must tell them apart."""
    origin, spans = times[0].item(), np.diff(xp.elapsed(times, times[0], dtype))
    if not (spans > 0).all():
        k = int(np.argmin(spans > 0))
        raise ValueError(
            f"{_NAME}: `times` must increase, in {dtype} too, got {times[k]} and then "
            f"{times[k + 1]} at index {k + 1}. Pass large times as NumPy float64."
        )
    if xp.kind(t.dtype) == "float" and spans.size:
        resolution = float(xp.finfo(t.dtype).eps) * abs(origin)
        if resolution > spans.min():
            raise ValueError(
                f"{_NAME}: `t` must resolve the keys' spacing of {spans.min():.3g}, got "
                f"{t.dtype}, whose step near {origin} is about {resolution:.3g}. Pass it "
                "as NumPy float64, or subtract the first time from both."
            )


def interpolated(
    dtype: Any,
    times: ArrayLike,
    keys: ArrayLike,
    t: ArrayLike,
    method: str,
    placed: Callable[[Any], Any] = lambda x: x,
) -> Array:
    """`interpolate` in a float type, with times counted from the first before rounding.

    They are then `placed` beside the keys.
    """
    stamps, queries = as_array(_NAME, "times", times), as_array(_NAME, "t", t)
    if stamps.ndim == 1 and stamps.shape[0]:
        working = xp.working_dtype(dtype)
        if not xp.is_traced(stamps):
            stamps = np.asarray(stamps)
            _require_resolved(stamps, queries, working)
        times, t = (placed(xp.elapsed(x, stamps[0], working)) for x in (stamps, queries))
    return xp.astype(_interpolate(times, keys, t, method), dtype)


def interpolate(
    times: ArrayLike,
    keys: ArrayLike,
    t: ArrayLike,
    *,
    method: Literal["slerp", "squad", "cubic"] = "slerp",
) -> Array:
    """The curve through `keys` at the `(N,)` increasing `times`, evaluated at `t`.

    `"slerp"` turns at a constant rate between keys. `"squad"` has a continuous angular
    velocity, and `"cubic"` (SciPy's `RotationSpline`) a continuous acceleration too;
    both start and end at the end segments' mean rates. Outside the range the end keys
    are held. It is differentiable in keys, times and `t`, and costs O(N + t.size log N).

    Pass Unix times as NumPy float64 or integers, outside `jit`: the first is subtracted
    before they are rounded. Times that do not increase raise a `ValueError`, or give
    NaN if they are traced. So does a cubic for keys so wild that none is found. In
    PyTorch the search for a cubic reads a flag back to the host at each step.

    Examples:
        >>> keys = qj.from_rotvec([[0, 0, 0], [0, 0, 1], [0, 0, 2]])
        >>> print(qj.to_rotvec(qj.spline.interpolate([0, 1, 5], keys, 2)))
        [0.   0.   1.25]
    """
    return interpolated(xp.common_dtype([times, keys, t]), times, keys, t, method)
