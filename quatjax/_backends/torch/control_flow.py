"""JAX's loops, run by Python on tensors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.torch.private import is_jit_tracing, is_making_a_graph, pytree


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    xs: Any = None,
    length: int = 0,
    reverse: bool = False,
) -> tuple[Any, Any]:
    rows = [None] * length
    if xs is not None:
        leaves, structure = pytree.tree_flatten(xs)
        rows = list(
            map(structure.unflatten, zip(*(x.unbind() for x in leaves), strict=True))
        )
    order, outputs = -1 if reverse else 1, []
    for row in rows[::order]:
        carry, output = step(carry, row)
        outputs.append(output)
    if not outputs or outputs[0] is None:
        return carry, None
    return carry, pytree.tree_map(lambda *column: torch.stack(column), *outputs[::order])


class _AnyInBatch(torch.autograd.Function):
    """A flag that can be read under `vmap`: whether it is set for any element."""

    @staticmethod
    def forward(flag: Tensor) -> Tensor:
        return flag.any()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, flag: Tensor) -> tuple[Tensor, None]:
        return _any_in_batch(flag), None


_any_in_batch: Callable[[Tensor], Tensor] = _AnyInBatch.apply


def refuse_graphs(function: str) -> None:
    if is_making_a_graph():
        raise RuntimeError(
            f"quatjax.torch: {function} iterates until it is done, and a graph from "
            "`torch.jit.trace`, `make_fx` or export would keep the example's count of "
            "steps. Call it outside the recorded part."
        )


def while_loop(
    unsettled: Callable[[Any], Any], improve: Callable[[Any], Any], state: Any
) -> Any:
    """It reads one flag back to the host at each step."""
    refuse_graphs("this function")
    while _any_in_batch(unsettled(state)):
        state = improve(state)
    return state


def accumulate(
    combine: Callable[[Tensor, Tensor], Tensor], start: Tensor, xs: Tensor
) -> Tensor:
    """By pairs, so that N elements take log N rounds of operators and linear work."""
    if is_jit_tracing():  # the rounds suit this length alone, so another must be an error
        (xs,) = xs.split_with_sizes([len(xs)])
    if len(xs) == 1:
        return combine(start[None], xs)
    odd = accumulate(combine, start, combine(xs[:-1:2], xs[1::2]))
    even = combine(torch.cat([start[None], odd])[: (len(xs) + 1) // 2], xs[::2])
    woven = torch.stack([even[: len(odd)], odd], 1).reshape(2 * len(odd), *start.shape)
    return torch.cat([woven, even[len(odd) :]])
