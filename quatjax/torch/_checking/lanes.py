"""`vmap` for a function that writes in place, indexes by a mask, or branches in Python.

Each point is a lane. Where the function needs one answer for all lanes, it gets that of
the first. The lanes that would have gone another way run again, with a new first lane.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from quatjax._backends.torch.eager import tensors_in
from quatjax._backends.torch.private import is_batched_at_any_level, pytree

_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_READING = {"__bool__", "__index__", "__int__", "item", "nonzero", "masked_select"}
_LARGEST_BUFFER = 4096  # entries; a larger tensor is a weight, which the lanes share


class _FirstLane(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, None]:
        return x.select(in_dims[0], 0), None


class _Lanes(TorchFunctionMode):
    def __init__(self, point: Tensor) -> None:
        super().__init__()
        self.follows = point.new_ones((), dtype=torch.bool)
        """Whether this lane has gone the way of the first."""
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def _of_the_first(self, kinds: Callable[[Tensor], bool], x: Tensor) -> Tensor:
        if not (kinds(x) and is_batched_at_any_level(x)):
            return x
        first: Tensor = _FirstLane.apply(x)  # type: ignore[no-untyped-call]
        self.follows = self.follows & (x == first).all()
        return first

    def _give_each_lane_a_copy(self, x: Tensor, is_written: bool) -> None:
        """Any small tensor that all lanes share may be written to later, through a view."""
        is_shared = not is_batched_at_any_level(x) and id(x) not in self._copies
        if (
            is_shared
            and x.is_floating_point()
            and (is_written or x.numel() <= _LARGEST_BUFFER)
        ):
            copy = self.follows.new_zeros(x.shape, dtype=x.dtype, device=x.device).copy_(x)
            self._copies[id(x)] = x, copy  # `x` is kept, so that its id is not used again

    def _own(self, x: Tensor) -> Tensor:
        return self._copies.get(id(x), (x, x))[1]

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if args and isinstance(args[0], Tensor) and name not in _READING:
            self._give_each_lane_a_copy(args[0], name == "__setitem__")
        tensors = tensors_in((*args, *kwargs.values()))
        if any(id(x) in self._copies for x in tensors):
            args, kwargs = pytree.tree_map_only(Tensor, self._own, (args, kwargs))
        if name in _INDEXING and tensors_in(args[1:2]):
            masks = functools.partial(self._of_the_first, lambda x: x.dtype == torch.bool)
            args = args[0], pytree.tree_map_only(Tensor, masks, args[1]), *args[2:]
        elif name in _READING or (name == "where" and len(args) == 1):
            whole = functools.partial(
                self._of_the_first, lambda x: not x.is_floating_point()
            )
            args = pytree.tree_map_only(Tensor, whole, args)
        return func(*args, **kwargs)


def in_lanes(f: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """`f` of each point. It raises where even this cannot serve."""

    def of_one(point: Tensor) -> tuple[Tensor, Tensor]:
        with _Lanes(point) as lanes:
            value = f(point).clone()  # of the lane's own copy, if it is a buffer
        return value, lanes.follows

    values, follows = torch.func.vmap(of_one)(points)
    if not follows.all():
        values = values.clone()
        values[~follows] = in_lanes(f, points[~follows])
    return values
