"""The library's functions on tensors, and the few whose arguments need translating."""

import functools
import inspect
import itertools
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from quatjax import identity, kinematics, power, random, se3, spline, stats, symmetry_group
from quatjax._ground.inputs import FRAME, require_option
from quatjax.torch._bridge import wrap


def _tensor(value: Any, others: Sequence[Tensor]) -> Any:
    """Numbers as a tensor like `others`, so that new values do not compile again."""
    if isinstance(value, Tensor | str | None) or any(
        isinstance(x, Tensor) for x in jax.tree.leaves(value)
    ):
        return value
    if (array := np.asarray(value)).dtype.kind not in "fiub":
        return value  # for the function to refuse in its own words
    types = [x.dtype for x in others if x.is_floating_point()]
    if types and array.ndim == 0:
        return float(array)  # weakly typed, so that half precision does not round it
    own = (
        torch.float64
        if getattr(value, "dtype", None) == np.float64
        else torch.get_default_dtype()
    )
    dtype = functools.reduce(torch.promote_types, types or [own])
    return torch.tensor(
        array.copy(), dtype=dtype, device=others[0].device if others else None
    )


def mirrored(function: Callable[..., Any]) -> Callable[..., Any]:
    wrapped, parameters = wrap(function), inspect.signature(function).parameters
    is_array = {k: "Array" in str(p.annotation) for k, p in parameters.items()}

    @functools.wraps(function)
    def on_tensors(*args: Any, **kwargs: Any) -> Any:
        given = [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)]

        def converted(name: str, value: Any) -> Any:
            is_exponent = function is power and isinstance(value, int | np.integer)
            return (
                _tensor(value, given) if is_array.get(name) and not is_exponent else value
            )

        named = zip(itertools.chain(parameters, itertools.repeat("")), args, strict=False)
        return wrapped(
            *(converted(*pair) for pair in named),
            **{k: converted(k, x) for k, x in kwargs.items()},
        )

    outside_graphs: Callable[..., Any] = torch.compiler.disable(on_tensors)
    return outside_graphs


def _key_bits(key: Any) -> Any:
    """A JAX key's data, from a `torch.Generator`, None for the global one, or a seed."""
    if isinstance(key, jax.Array):
        return np.asarray(jax.random.key_data(key))
    generator = torch.Generator().manual_seed(key) if isinstance(key, int) else key
    device = None if generator is None else generator.device
    return (
        torch.randint(2**32, (2,), generator=generator, device=device)
        .cpu()
        .numpy()
        .astype(np.uint32)
    )


def _with_key(function: Callable[..., Any]) -> Callable[..., Any]:
    def keyed(bits: Any, *args: Any, **kwargs: Any) -> Any:
        return function(
            jax.random.wrap_key_data(bits, impl="threefry2x32"), *args, **kwargs
        )

    return keyed


def _creator(function: Callable[..., Any]) -> Callable[..., Tensor]:
    """For functions that take no tensor, but a `dtype` and also a `device`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def create(*args: Any, device: Any = None, **kwargs: Any) -> Tensor:
        given = signature.bind(*args, **kwargs).arguments
        dtype = given.pop("dtype", None) or torch.get_default_dtype()
        if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(
                f"{function.__name__}: `dtype` must be a torch float type, got {dtype}"
            )
        with jax.enable_x64(True):
            if "key" in given:
                array = _with_key(function)(_key_bits(given.pop("key")), **given)
            else:
                array = function(**given)
            return torch.tensor(np.asarray(array), dtype=dtype, device=device)

    outside_graphs: Callable[..., Tensor] = torch.compiler.disable(create)
    return outside_graphs


_sample, _interpolate = wrap(_with_key(stats.sample_normal)), mirrored(spline.interpolate)
_rate = wrap(kinematics.rate_of_change)


@functools.wraps(stats.sample_normal)
def _sample_normal(key: Any, mean: Any, covariance: Any, shape: Any = ()) -> Any:
    given = [x for x in (mean, covariance) if isinstance(x, Tensor)]
    return _sample(_key_bits(key), _tensor(mean, given), _tensor(covariance, given), shape)


@functools.wraps(spline.interpolate)
def _interpolate_from_zero(times: Any, keys: Any, t: Any, *, method: str = "slerp") -> Any:
    # Across the bridge the times are traced, so large ones are shifted on this side.
    keys = _tensor(keys, [x for x in (times, t) if isinstance(x, Tensor)])
    times, t = (
        x if isinstance(x, Tensor) else torch.tensor(np.asarray(x), device=keys.device)
        for x in (times, t)
    )
    if times.ndim == 1 and len(times) and not (times.is_complex() or t.is_complex()):
        origin = times[0].detach()
        if times.is_floating_point() or t.is_floating_point():
            times, t = times.double(), t.double()
        dtype = torch.promote_types(keys.dtype, torch.float32)
        times, t = (times - origin).to(dtype), (t - origin).to(dtype)
    return _interpolate(times, keys, t, method=method)


def _along_curve(original: Callable[..., Any], order: int) -> Callable[..., Any]:
    @functools.wraps(original)
    def at_times(curve: Callable[[Tensor], Tensor], t: Any, *, frame: str = "body") -> Any:
        require_option(f"kinematics.{original.__name__}", "frame", frame, FRAME)

        def changing(f: Callable[[Tensor], Tensor], time: Tensor) -> Any:
            return torch.func.jvp(f, (time,), (torch.ones_like(time),))

        def rate(time: Tensor) -> Any:
            return _rate(*changing(curve, time), frame)

        mapped: Callable[[Tensor], Any] = (
            rate if order == 1 else lambda time: changing(rate, time)[1]
        )
        times = _tensor(t, []) * 1.0
        for _ in range(times.ndim):
            mapped = torch.func.vmap(mapped)
        return mapped(times)

    return at_times


_TRANSLATED: dict[Any, Callable[..., Any]] = {
    **{f: _creator(f) for f in (identity, random, symmetry_group, se3.identity)},
    stats.sample_normal: _sample_normal,
    spline.interpolate: _interpolate_from_zero,
    kinematics.angular_velocity: _along_curve(kinematics.angular_velocity, 1),
    kinematics.angular_acceleration: _along_curve(kinematics.angular_acceleration, 2),
}


def mirrored_members(module: ModuleType) -> dict[str, Any]:
    """The module's public functions on tensors, with its submodules and result types."""
    members: dict[str, Any] = {}
    for name in module.__all__:
        member = getattr(module, name)
        if isinstance(member, ModuleType):
            mirror = ModuleType(f"quatjax.torch.{name}", member.__doc__)
            contents = mirrored_members(member)
            vars(mirror).update(contents, __all__=list(contents))
            members[name] = sys.modules[mirror.__name__] = mirror
        elif not isinstance(member, type):
            members[name] = _TRANSLATED.get(member) or mirrored(member)
        elif issubclass(member, tuple):
            members[name] = member
    return members
