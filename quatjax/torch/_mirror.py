"""The library's own functions, set to run on the PyTorch back end."""

import functools
import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from quatjax import (
    identity,
    kinematics,
    random,
    se2,
    se3,
    sim3,
    spline,
    stats,
    symmetry_group,
)
from quatjax._backends import call_on, on_torch
from quatjax._backends.torch_private import is_intercepted
from quatjax._ground.inputs import as_array
from quatjax.distributions import fisher, igso3


def _variant(**changes: Any) -> ModuleType:
    backend = ModuleType(on_torch.__name__)
    vars(backend).update(vars(on_torch), **changes)
    return backend


_FOR_LARGE_BATCHES = _variant(PACKS=False, LOOPS_ARE_CHEAP=True)
_FOR_INDUCTOR = _variant(PACKS=False, RESHAPES_MATRICES=True)
_LARGE = 16_384  # numbers in one argument; about where the two forms take equal time


def _backend_for(args: tuple[Any, ...]) -> ModuleType:
    """Packed vectors need the fewest operators, and separate components the least work."""
    if is_intercepted():
        fuses = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
        return _FOR_INDUCTOR if fuses else on_torch
    for x in args:
        if isinstance(x, Tensor) and x.is_cpu and x.numel() > _LARGE:
            return _FOR_LARGE_BATCHES
    return on_torch


def _named_as(
    function: Callable[..., Any], wrapper: Callable[..., Any]
) -> Callable[..., Any]:
    functools.update_wrapper(wrapper, function)
    # `make_fx` would follow `__wrapped__`, and demand the optional arguments too.
    vars(wrapper)["__signature__"] = inspect.signature(vars(wrapper).pop("__wrapped__"))
    return wrapper


def on_tensors(function: Callable[..., Any]) -> Callable[..., Any]:
    def mirror(*args: Any, **kwargs: Any) -> Any:
        return call_on(_backend_for(args), function, *args, **kwargs)

    return _named_as(function, mirror)


def in_graphs(function: Callable[..., Any]) -> Callable[..., Any]:
    """`on_tensors`. `torch.compile` traces its operators, and need not read its Python."""
    allowed = torch.compiler.allow_in_graph(on_tensors(function))

    # `torch.compile(qt.slerp)` reads the outermost frame whatever it is, and keeps a
    # limited number of graphs for each code object.
    def public(*args: Any, **kwargs: Any) -> Any:
        return allowed(*args, **kwargs)

    public.__code__ = public.__code__.replace(co_name=function.__name__)
    return _named_as(function, public)


def _outside_graphs(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function whose argument, a generator or a curve, no graph can hold."""
    disabled: Callable[..., Any] = torch.compiler.disable(on_tensors(function))
    return disabled


def _with_parents(function: Callable[..., Any]) -> Callable[..., Any]:
    """A graph can hold a list of parents. It cannot read them from a tensor or an array."""
    inside, outside = in_graphs(function), _outside_graphs(function)

    def on_a_tree(*args: Any, **kwargs: Any) -> Any:
        parents = args[1] if len(args) > 1 else kwargs.get("parents")
        return (inside if isinstance(parents, list | tuple) else outside)(*args, **kwargs)

    return _named_as(function, on_a_tree)


def _with_device(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def create(*args: Any, device: Any = None, **kwargs: Any) -> Any:
        if device is None:
            return function(*args, **kwargs)
        with torch.device(device):
            return function(*args, **kwargs)

    return create


@functools.wraps(spline.interpolate)
def _interpolate_from_zero(times: Any, keys: Any, t: Any, *, method: Any = "slerp") -> Any:
    """Times that are tensors stay out of the host's reach, so they are shifted in place."""
    given = {"times": times, "keys": keys, "t": t}
    device = on_torch.device_of("spline.interpolate", given.values())
    dtype = on_torch.common_dtype([keys] if on_torch.is_traced(keys) else given.values())
    times, keys, t = (
        x if isinstance(x, Tensor) else torch.tensor(np.array(x), device=device)
        for x in (as_array("spline.interpolate", *pair) for pair in given.items())
    )
    if times.ndim == 1 and times.shape[0]:
        if times.dtype != t.dtype and (times.is_floating_point() or t.is_floating_point()):
            times, t = times.double(), t.double()
        origin, working = times[0].detach(), on_torch.working_dtype(dtype)
        times, t = (times - origin).to(working), (t - origin).to(working)
    curve: Any = spline.interpolate(times, keys.to(dtype), t, method=method)
    return curve.to(dtype)


_CREATORS = identity, se2.identity, se3.identity, sim3.identity, symmetry_group
_TRANSLATED: dict[Any, Callable[..., Any]] = {
    **{f: in_graphs(_with_device(f)) for f in _CREATORS},
    **{f: _with_parents(f) for f in (kinematics.forward, kinematics.relative)},
    random: _outside_graphs(_with_device(random)),
    **{f: _outside_graphs(f) for f in (stats.sample_normal, fisher.sample, igso3.sample)},
    spline.interpolate: in_graphs(_interpolate_from_zero),
    kinematics.angular_velocity: _outside_graphs(kinematics.angular_velocity),
    kinematics.angular_acceleration: _outside_graphs(kinematics.angular_acceleration),
}


def mirrored_members(module: ModuleType, home: str) -> dict[str, Any]:
    """The module's functions, submodules and result types, for the module named `home`."""
    members: dict[str, Any] = {}
    for name in module.__all__:
        member = vars(module).get(name)  # the markers would load JAX
        if isinstance(member, ModuleType):
            mirror = ModuleType(f"{home}.{name}", member.__doc__)
            contents = mirrored_members(member, mirror.__name__)
            vars(mirror).update(contents, __all__=list(contents))
            members[name] = sys.modules[mirror.__name__] = mirror
        elif isinstance(member, type):
            if issubclass(member, tuple):
                members[name] = member
        elif member is not None:
            members[name] = _TRANSLATED.get(member) or in_graphs(member)
            members[name].__module__ = home  # where pickle will look for it
    return members
