"""A planned call as one operation of PyTorch's autograd."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends import active, call_on
from quatjax._backends.fusion.listings import Mask
from quatjax._backends.fusion.plans import Form, Plan, form_of, gradient_launcher
from quatjax._backends.fusion.tape import UnfusableError
from quatjax._backends.torch_private import is_eager, is_under_torch_func

Gradients = Sequence[Tensor | None]


def _snapshot(x: Tensor, form: Form) -> Tensor:
    """A copy, in which an expanded axis stays so."""
    strides = form.strides
    if 0 not in strides:
        return x.clone()
    sizes = [size if stride else 1 for size, stride in zip(x.shape, strides, strict=True)]
    return x.as_strided(sizes, strides).clone().expand(x.shape)


def _by_the_loop(
    plan: Plan, saved: Sequence[Tensor], cotangents: Gradients, given: Mask
) -> Any:
    """None where the gradient must have a derivative, or the loop cannot read it."""
    if torch.is_grad_enabled() or not is_eager():
        return None
    tensors: Any = *saved, *itertools.compress(cotangents, given)
    try:
        launch = gradient_launcher(plan, given, *map(form_of, tensors))
        return launch and launch(tensors)
    except UnfusableError:
        return None


def _by_operators(
    plan: Plan, backend: Any, saved: Sequence[Tensor], cotangents: Gradients
) -> Gradients:
    """The call again on the plain path, and its gradient."""
    variant, given = plan.variant, tuple(x for x in cotangents if x is not None)

    def results(*moving: Tensor) -> tuple[Tensor, ...]:
        others, arrays = iter(moving), {}
        for k, name in enumerate(variant.names):
            x = next(others) if plan.moves[k] else saved[k]
            arrays[name] = (
                torch.view_as_complex(x) if variant.arguments[k].kind == "c" else x
            )
        found = call_on(backend, variant.function.evaluate, arrays, variant.options)
        pairs = zip(found if plan.results.container else [found], cotangents, strict=True)
        wanted = (x for x, cotangent in pairs if cotangent is not None)
        return tuple(torch.view_as_real(x) if x.is_complex() else x for x in wanted)

    moving = [x for x, moves in zip(saved, plan.moves, strict=True) if moves]
    if is_under_torch_func():
        return tuple(torch.func.vjp(results, *moving)[1](given))
    builds_a_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        outputs = results(*moving)
    return torch.autograd.grad(
        outputs, moving, given, create_graph=builds_a_graph, materialize_grads=True
    )


class FusedCall(torch.autograd.Function):
    """It keeps copies of its arguments, which a caller is free to change in place.

    The copies of those that move follow the results as outputs. That ties them to the
    graph, for a second derivative.
    """

    @staticmethod
    def forward(ctx: Any, plan: Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        results = plan.launch(tensors)
        copies = list(map(_snapshot, tensors, plan.forms))
        ctx.plan, ctx.backend = plan, active()
        ctx.save_for_backward(*copies)
        ctx.set_materialize_grads(False)  # zero times an unused result's overflow is NaN
        if not all(differentiable := plan.results.differentiable):
            pairs = zip(results, differentiable, strict=True)
            ctx.mark_non_differentiable(*(x for x, moves in pairs if not moves))
        return *results, *itertools.compress(copies, plan.moves)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        plan, is_given = ctx.plan, tuple([x is not None for x in cotangents])
        count = len(plan.results.elements)
        of_results, given = cotangents[:count], is_given[:count]
        found: Sequence[Any] = cotangents[count:]
        if True in given:
            saved = ctx.saved_tensors
            found = _by_the_loop(plan, saved, of_results, given) or _by_operators(
                plan, ctx.backend, saved, of_results
            )
            if True in is_given[count:]:
                pairs = zip(found, cotangents[count:], strict=True)
                found = [x if y is None else x + y for x, y in pairs]
        if False in plan.moves:
            moving = iter(found)
            found = [next(moving) if moves else None for moves in plan.moves]
        return None, *found


with_gradient: Callable[..., Sequence[Tensor]] = FusedCall.apply
