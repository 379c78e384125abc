"""A planned call as one operation of PyTorch's autograd."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends import active, call_on
from quatjax._backends.recorder.recording import Mask
from quatjax._backends.torch.fusion.plans import (
    Plan,
    TensorSpec,
    gradient_launcher,
    spec_of,
)
from quatjax._backends.torch.private import is_eager, is_under_torch_func
from quatjax._compiler.ir import UnfusableError

Gradients = Sequence[Tensor | None]


def _snapshot(x: Tensor, spec: TensorSpec) -> Tensor:
    """A copy, in which an expanded axis stays so."""
    strides = spec.strides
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
        launch = gradient_launcher(plan, given, *map(spec_of, tensors))
        return launch and launch(tensors)
    except UnfusableError:
        return None


def _by_operators(
    plan: Plan, backend: Any, saved: Sequence[Tensor], cotangents: Gradients
) -> Gradients:
    """The call again on the plain path, and its gradient."""
    variant, given = plan.variant, tuple(x for x in cotangents if x is not None)

    def results(*tracked: Tensor) -> tuple[Tensor, ...]:
        others, arrays = iter(tracked), {}
        for k, name in enumerate(variant.names):
            x = next(others) if plan.requires_grad[k] else saved[k]
            arrays[name] = (
                torch.view_as_complex(x) if variant.arguments[k].kind == "c" else x
            )
        found = call_on(backend, variant.function.evaluate, arrays, variant.options)
        pairs = zip(found if plan.results.container else [found], cotangents, strict=True)
        wanted = (x for x, cotangent in pairs if cotangent is not None)
        return tuple(torch.view_as_real(x) if x.is_complex() else x for x in wanted)

    tracked = list(itertools.compress(saved, plan.requires_grad))
    if is_under_torch_func():
        return tuple(torch.func.vjp(results, *tracked)[1](given))
    builds_a_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        outputs = results(*tracked)
    return torch.autograd.grad(
        outputs, tracked, given, create_graph=builds_a_graph, materialize_grads=True
    )


class FusedCall(torch.autograd.Function):
    """It keeps copies of its arguments, which a caller is free to change in place.

    The copies of those that require a gradient follow the results as outputs. That ties
    them to the graph, for a second derivative.
    """

    @staticmethod
    def forward(ctx: Any, plan: Plan, *tensors: Tensor) -> tuple[Tensor, ...]:
        results = plan.launch(tensors)
        copies = list(map(_snapshot, tensors, plan.specs))
        ctx.plan, ctx.backend = plan, active()
        ctx.save_for_backward(*copies)
        ctx.set_materialize_grads(False)  # zero times an unused result's overflow is NaN
        if not all(differentiable := plan.results.differentiable):
            pairs = zip(results, differentiable, strict=True)
            ctx.mark_non_differentiable(*(x for x, is_so in pairs if not is_so))
        return *results, *itertools.compress(copies, plan.requires_grad)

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
        if False in plan.requires_grad:
            tracked = iter(found)
            found = [next(tracked) if does else None for does in plan.requires_grad]
        return None, *found


with_gradient: Callable[..., Sequence[Tensor]] = FusedCall.apply
