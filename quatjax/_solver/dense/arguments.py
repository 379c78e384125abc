"""Checks on the arguments of `fit` and `pnp`."""

import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

from quatjax._api.arguments import as_array, require_option
from quatjax._backends import Array, xp
from quatjax._geometry.registry import GROUPS
from quatjax._solver.dense.unknowns import Unknown

RowLoss: TypeAlias = Literal["huber", "cauchy"] | None


def checked_scale(function: str, loss: RowLoss, loss_scale: Any) -> Any:
    require_option(function, "loss", loss, (None, "huber", "cauchy"))
    scale = as_array(function, "loss_scale", loss_scale)
    if scale.ndim or xp.solving().is_seen(lambda x: ~((x > 0) & (x < math.inf)), scale):
        raise ValueError(
            f"{function}: `loss_scale` must be a positive number, got {loss_scale!r}"
        )
    return scale


def one_each(name: str, value: Any, count: int | None) -> Sequence[Any]:
    """An option for each of `count` unknowns, or for the lone one if that is None."""
    if count is None or not isinstance(value, tuple):
        return [value] * (count or 1)
    if len(value) != count:
        raise ValueError(
            f"fit: `{name}` must have an entry for each of the {count} starts, got "
            f"{len(value)}"
        )
    return value


def checked_unknown(name: str, start: Any, group: Any) -> Unknown:
    require_option("fit", "group", group, (None, *GROUPS))
    kind, shape = GROUPS.get(group), tuple(start.shape)
    if len(shape) < 2 or 0 in shape[1:] or (kind and shape[-1:] != kind.element.core):
        size = f"{kind.element.core[0]}) for {group!r}" if kind else "d)"
        raise ValueError(
            f"fit: `{name}` must have shape (B, ..., {size}, with a row for each problem, "
            f"got {shape}"
        )
    return Unknown(kind, shape[1:])


def require_one_batch(arrays: dict[str, Any]) -> None:
    first = next(iter(arrays))
    count = len(arrays[first])
    for name, x in arrays.items():
        if tuple(x.shape[:1]) != (count,):
            raise ValueError(
                f"fit: `{name}` must have the {count} problems of `{first}` along axis 0, "
                f"got shape {tuple(x.shape)}. Let the residual close over a shared array"
            )


def checked_bounds(
    bounds: Any, unknowns: Sequence[Unknown], starts: Sequence[Any], count: int | None
) -> dict[str, Any]:
    """Each unknown's lower bound and then its upper, by name."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"fit: `bounds` must be a pair (lower, upper), got {bounds!r}")
    if all(x.group for x in unknowns):
        raise ValueError(
            "fit: `bounds` are for plain numbers, and each start is of a group"
        )
    found = {}
    sides = [one_each(f"bounds[{k}]", x, count) for k, x in enumerate(bounds)]
    for k, (unknown, start) in enumerate(zip(unknowns, starts, strict=True)):
        pair = []
        for side, far in enumerate((-math.inf, math.inf)):
            name, given = f"bounds[{side}]" + f"[{k}]" * bool(count), sides[side][k]
            if unknown.group and given is not None and isinstance(bounds[side], tuple):
                raise ValueError(f"fit: `{name}` must be None, for its start is of a group")
            x = as_array("fit", name, far if given is None or unknown.group else given)
            sizes = zip(x.shape[::-1], start.shape[::-1], strict=False)
            if x.ndim > start.ndim or any(n not in (1, m) for n, m in sizes):
                raise ValueError(
                    f"fit: `{name}` must broadcast to its start's shape "
                    f"{tuple(start.shape)}, got {tuple(x.shape)}"
                )
            found[name] = x
            pair.append(x)
        if xp.solving().is_seen(lambda lower, upper: lower > upper, *pair):
            raise ValueError("fit: a lower bound in `bounds` is above its upper bound")
    return found


def require_rows(result: Any) -> None:
    if not hasattr(result, "shape"):
        raise TypeError(
            f"fit: the residual must return one array, got a {type(result).__name__}"
        )
    if len(result.shape) > 2 or xp.kind(result.dtype) != "float":
        raise ValueError(
            "fit: the residual must return floats of shape (M,) or (M, k) for one problem, "
            f"got {result.dtype} of shape {tuple(result.shape)}"
        )


def spread(x: Array, shape: Sequence[int]) -> Array:
    return xp.broadcast_to(x.reshape((*[1] * (len(shape) - x.ndim), *x.shape)), shape)


def in_one_type(function: str, arrays: dict[str, Any], dtype: Any) -> dict[str, Any]:
    """On one device, and in at least float32."""
    working = xp.working_dtype(dtype)
    return {
        k: xp.cast(x, working) for k, x in xp.gathered(function, arrays, working).items()
    }
