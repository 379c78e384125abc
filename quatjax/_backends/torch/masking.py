"""The entry and the exit of `_api/masking.py`, as operations of PyTorch's autograd.

Each takes tensors whose first `rank` axes are the batch. Outside a backward pass they are
not `active`: they flag every element, and clear nothing.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends import xp
from quatjax._backends.torch.private import (
    are_seen_to_be_finite,
    forward_mode_enabled,
    is_intercepted,
    is_transformed,
    is_under_torch_func,
    keeps_only_operators,
    requires_grad_at_any_level,
)
from quatjax._backends.vector import Vector

Tensors = Sequence[Tensor | None]


def _behind(flag: Tensor, x: Tensor) -> Tensor:
    return flag.reshape((*flag.shape, *(1,) * (x.ndim - flag.ndim)))


def _is_nonzero(x: Tensor, rank: int) -> Tensor:
    return (x != 0).any(tuple(range(rank, x.ndim))) if x.ndim > rank else x != 0


def _flag_like(x: Tensor, rank: int) -> Tensor:
    return x.new_ones(x.shape[:rank], dtype=torch.float32)


def _flagged(rank: int, active: bool, *xs: Tensor) -> tuple[Tensor, ...]:
    if not active:
        return _flag_like(xs[0], rank), *xs
    return functools.reduce(operator.or_, (_is_nonzero(x, rank) for x in xs)).float(), *xs


def _cleared(_rank: int, active: bool, flag: Tensor, *xs: Tensor) -> tuple[Tensor, ...]:
    if not active:
        return xs
    is_unused = flag == 0
    return tuple(torch.where(_behind(is_unused, x) & x.isnan(), 0, x) for x in xs)


def _through(operation: Any, rank: int, active: bool, *xs: Tensor) -> Sequence[Tensor]:
    """As an operation of autograd only if a derivative of this step can be asked for."""
    needs_one = torch.is_grad_enabled() and any(x.requires_grad for x in xs)
    run = operation.apply if needs_one or is_transformed() else operation.evaluate
    found: Sequence[Tensor] = run(rank, active, *xs)
    return found


def _in_their_places(found: Sequence[Tensor], xs: Tensors) -> list[Tensor | None]:
    others = iter(found)
    return [None if x is None else next(others) for x in xs]


def _through_entry(rank: int, active: bool, xs: Tensors) -> Tensors:
    if not (given := [x for x in xs if x is not None]):
        return None, *xs
    flag, *found = _through(_Entry, rank, active, *given)
    return flag, *_in_their_places(found, xs)


def _through_exit(rank: int, active: bool, flag: Tensor | None, xs: Tensors) -> Tensors:
    given = [x for x in xs if x is not None]
    if flag is None or not given:  # then they come by a way that has no flag
        return xs
    return _in_their_places(_through(_Exit, rank, active, flag, *given), xs)


def _anew(x: Tensor) -> Tensor:
    """An input as a result. No view, for that could not be overwritten."""
    # A tracer would keep the `detach`, and an expanded tensor can take no tangent.
    return x.clone() if is_intercepted() or is_transformed() else x.detach()


class _Passage(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.rank, ctx.active = inputs[:2]
        # Forward mode wants a tangent for each result; an unused cotangent must stay None.
        ctx.set_materialize_grads(is_transformed())


class _Entry(_Passage):
    evaluate = staticmethod(_flagged)

    @staticmethod
    def forward(rank: int, active: bool, *xs: Tensor) -> tuple[Tensor, ...]:
        return tuple(map(_anew, _flagged(rank, active, *xs)))

    @staticmethod
    def backward(ctx: Any, flag: Tensor | None, *cotangents: Tensor | None) -> Any:
        return None, None, *_through_exit(ctx.rank, True, flag, cotangents)

    @staticmethod
    def jvp(ctx: Any, _rank: None, _active: None, *changes: Tensor) -> Any:
        with forward_mode_enabled(True):
            return tuple(_through_entry(ctx.rank, ctx.active, changes))


class _Exit(_Passage):
    evaluate = staticmethod(_cleared)

    @staticmethod
    def forward(rank: int, active: bool, flag: Tensor, *xs: Tensor) -> tuple[Tensor, ...]:
        return tuple(map(_anew, _cleared(rank, active, flag, *xs)))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        return None, None, *_through_entry(ctx.rank, True, cotangents)

    @staticmethod
    def jvp(ctx: Any, _rank: None, _active: None, flag: Tensor, *changes: Tensor) -> Any:
        with forward_mode_enabled(True):
            return tuple(_through_exit(ctx.rank, ctx.active, flag, changes))


def _as_tensor(x: Any) -> Any:
    return xp.moveaxis(x.stacked(), 0, -1) if isinstance(x, Vector) else x


def _like(x: Any, tensor: Any) -> Any:
    if isinstance(x, Vector):
        return xp.vector_type.unstacked(tensor.movedim(-1, 0))
    return tensor


def _spread(xs: Sequence[Tensor], requires_grad: Sequence[bool], rank: int) -> list[Tensor]:
    """The tracked ones, over the whole batch, so that no sum precedes the entry."""
    tracked = [x for x, does in zip(xs, requires_grad, strict=True) if does]
    if len(xs) > 1 and is_under_torch_func():  # `vmap` may hide more of the batch
        zeros = functools.reduce(operator.add, (_flag_like(x, rank) for x in xs)) * 0
        return [x - _behind(zeros, x).to(x.dtype) for x in tracked]
    batch = xp.broadcast_shapes(*(x.shape[:rank] for x in xs))
    return [x if len(xs) == 1 else x.expand((*batch, *x.shape[rank:])) for x in tracked]


def _parts(result: Any) -> tuple[Any, ...]:
    return result if isinstance(result, tuple) else (result,)


def masked(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    rank: int,
    beside: Sequence[Tensor] = (),
    *,
    has_poles: bool = False,
) -> Any:
    """With poles, a finite result may have an infinite derivative, as `sqrt` has at 0."""
    if not torch.is_grad_enabled() or keeps_only_operators():
        return function(*arguments, *beside)
    tensors = list(map(_as_tensor, arguments))
    requires_grad = list(map(requires_grad_at_any_level, tensors))
    if not any(requires_grad):
        return function(*arguments, *beside)
    # Entry and exit cost as much as a short function, so they are left out if they can be.
    if not has_poles and are_seen_to_be_finite(tensors):
        result = function(*arguments, *beside)
        if are_seen_to_be_finite([_as_tensor(x) for x in _parts(result)]):
            return result
    flag, *entered = _through(_Entry, rank, False, *_spread(tensors, requires_grad, rank))
    found = iter(entered)
    given = [
        _like(x, next(found)) if does else x
        for x, does in zip(arguments, requires_grad, strict=True)
    ]
    result = function(*given, *beside)
    parts = _parts(result)
    tensors = list(map(_as_tensor, parts))
    tracked = [x if requires_grad_at_any_level(x) else None for x in tensors]
    pairs = zip(parts, _through_exit(rank, False, flag.exp(), tracked), strict=True)
    left = [x if y is None else _like(x, y) for x, y in pairs]
    return getattr(result, "_make", tuple)(left) if isinstance(result, tuple) else left[0]
