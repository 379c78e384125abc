"""The functions that take other arguments in PyTorch, such as devices and generators."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from quatjax import (
    fit,
    grid,
    identity,
    kinematics,
    pnp,
    random,
    se2,
    se3,
    sim3,
    spline,
    stats,
    symmetry_group,
)
from quatjax._api.arguments import as_array
from quatjax._backends import call_on
from quatjax._backends.torch import eager as on_torch
from quatjax._backends.torch import scripts
from quatjax._backends.torch.constants import moved
from quatjax._backends.torch.control_flow import refuse_graphs
from quatjax._backends.torch.eigen import with_float64
from quatjax._backends.torch.fusion.settings import fusing
from quatjax._backends.torch.private import is_a_traced_input
from quatjax._backends.torch.routes import note_route
from quatjax._compiler.ir import UnfusableError
from quatjax.distributions import fisher, igso3
from quatjax.kinematics import _links
from quatjax.kinematics._robot import description_of
from quatjax.spline._keys import interpolated
from quatjax.torch._calls import in_graphs, named_as, outside_graphs
from quatjax.torch._fitting import Residual


def _with_parents(function: Callable[..., Any]) -> Callable[..., Any]:
    """A graph can hold a list of parents. It cannot read them from a tensor or an array."""
    inside, outside = in_graphs(function), outside_graphs(function)

    def on_a_tree(*args: Any, **kwargs: Any) -> Any:
        parents = args[1] if len(args) > 1 else kwargs.get("parents")
        if isinstance(parents, Tensor) and is_a_traced_input(parents):
            raise TypeError(
                f"kinematics.{function.__name__}: `torch.jit.trace` would keep the "
                "example's `parents` for every input; give a Python list"
            )
        return (inside if isinstance(parents, list | tuple) else outside)(*args, **kwargs)

    return named_as(function, on_a_tree)


_poses, _jacobian = in_graphs(_links.link_poses_of), in_graphs(_links.link_jacobian_of)


# A graph cannot hold a robot, but it can hold the text that describes one.
def _link_poses(robot: Any, angles: Any, link: Any = None) -> Any:
    return _poses(angles, description_of("kinematics.link_poses", robot), link)


def _link_jacobian(robot: Any, angles: Any, link: Any) -> Any:
    return _jacobian(angles, description_of("kinematics.link_jacobian", robot), link)


def _never_recorded(function: Callable[..., Any]) -> Callable[..., Any]:
    """A solver reads values from its first check on, well before its loop."""

    @functools.wraps(function)
    def solve(*args: Any, **kwargs: Any) -> Any:
        refuse_graphs(f"`{function.__name__}`")
        return function(*args, **kwargs)

    return solve


def _routed(name: str, solve: Callable[[], tuple[Any, str | None]]) -> Any:
    """`solve` gives its result, and why it ran on operators if it did."""
    try:
        found, reason = solve()
    except UnfusableError as refusal:  # of a kernel, which is checked only once it is built
        with fusing(False):
            found, reason = solve()[0], str(refusal)
    note_route(name, reason)
    return found


@functools.wraps(fit)
def _fit(residual: Any, *args: Any, **kwargs: Any) -> Any:
    def solve() -> tuple[Any, str | None]:
        traced: Any = Residual(residual) if callable(residual) else residual
        return fit(traced, *args, **kwargs), traced.obstacle

    return _routed("fit", solve)


@functools.wraps(pnp)
def _pnp(*args: Any, **kwargs: Any) -> Any:
    def solve() -> tuple[Any, str | None]:
        found = pnp(*args, **kwargs)
        given = on_torch.tensors_in([found.cost, *args, *kwargs.values()])
        return found, scripts.obstacle(given)

    return _routed("pnp", solve)


def _with_device(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def create(*args: Any, device: Any = None, **kwargs: Any) -> Any:
        if device is None:
            return function(*args, **kwargs)
        with torch.device(device):
            return function(*args, **kwargs)

    signature = inspect.signature(function)
    device = inspect.Parameter("device", inspect.Parameter.KEYWORD_ONLY, default=None)
    vars(create)["__signature__"] = signature.replace(
        parameters=[*signature.parameters.values(), device]
    )
    return create


@functools.wraps(spline.interpolate)
def _interpolate(times: Any, keys: Any, t: Any, *, method: Any = "slerp") -> Any:
    """The keys alone decide the type, and all times become tensors."""
    given = {"times": times, "keys": keys, "t": t}
    device = on_torch.device_of("spline.interpolate", given.values())
    dtype = on_torch.common_dtype([keys] if on_torch.is_traced(keys) else given.values())
    # Lists and arrays stay on the host, in float64, until the first time is subtracted.
    times, keys, t = (
        x if isinstance(x, Tensor) else torch.tensor(np.array(x), device="cpu")
        for x in (as_array("spline.interpolate", *pair) for pair in given.items())
    )
    times, t = (on_torch.cast(x, x.dtype) for x in (times, t))  # which checks their memory
    keys = moved(on_torch.cast(keys, dtype), device or torch.get_default_device())
    return interpolated(dtype, times, keys, t, method, lambda x: moved(x, keys.device))


def _unless_cubic(function: Callable[..., Any]) -> Callable[..., Any]:
    """The cubic spline iterates until it is done, which no graph can hold."""
    inside, outside = in_graphs(function), outside_graphs(function)

    def by_method(*args: Any, **kwargs: Any) -> Any:
        return (outside if kwargs.get("method") == "cubic" else inside)(*args, **kwargs)

    return named_as(function, by_method)


def _with_times_beside_the_curve(function: Callable[..., Any]) -> Callable[..., Any]:
    """Times from the host go to the device of the curve's first value."""

    @functools.wraps(function)
    def rate(curve: Any, t: Any, **options: Any) -> Any:
        if callable(curve) and not on_torch.is_traced(t):
            given = as_array(f"kinematics.{function.__name__}", "t", t)
            t = on_torch.asarray(given, on_torch.common_dtype([t]))
            with torch.no_grad():
                first = call_on(None, curve, t.flatten()[0]) if t.numel() else None
            if isinstance(first, Tensor) and first.device != t.device:
                has_float64 = with_float64(first.device) == first.device
                t = moved(t if has_float64 else t.float(), first.device)
        return function(curve, t, **options)

    return rate


_CREATORS = identity, se2.identity, se3.identity, sim3.identity, symmetry_group, grid
_RATES = kinematics.angular_velocity, kinematics.angular_acceleration
_MEANS = stats.mean, stats.covariance, stats.principal_geodesics
ADAPTED: dict[Any, Callable[..., Any]] = {
    **{f: in_graphs(_with_device(f)) for f in _CREATORS},
    **{f: _with_parents(f) for f in (kinematics.forward, kinematics.relative)},
    kinematics.link_poses: named_as(kinematics.link_poses, _link_poses),
    kinematics.link_jacobian: named_as(kinematics.link_jacobian, _link_jacobian),
    random: outside_graphs(_with_device(random)),
    **{f: outside_graphs(f) for f in (stats.sample_normal, fisher.sample, igso3.sample)},
    fit: outside_graphs(_never_recorded(_fit)),
    pnp: outside_graphs(_never_recorded(_pnp)),
    **{f: outside_graphs(f) for f in _MEANS},
    spline.interpolate: _unless_cubic(_interpolate),
    **{f: outside_graphs(_with_times_beside_the_curve(f)) for f in _RATES},
}
