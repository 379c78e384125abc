"""`Solving` on PyTorch. Autograd follows what a function closes over by itself."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from quatjax._backends import active, call_on, xp
from quatjax._backends.solving import Expansion, ForwardExpansion, Standalone
from quatjax._backends.torch import scripts
from quatjax._backends.torch.expansion import ReverseExpansion
from quatjax._backends.torch.private import forward_mode_enabled, is_transformed, primal_of
from quatjax._backends.torch.row_sums import summed as summed
from quatjax._backends.trees import leaves_of, tree_map

_MOST_TERMS = 1 << 25  # of a product on a device, at once: 128 MiB

numpy, grad = torch, torch.func.grad


def expanded(function: Any, zero: Any) -> Expansion:
    return (ForwardExpansion if is_transformed() else ReverseExpansion)(function, zero)


def cond(flag: Tensor, chosen: Any, otherwise: Any) -> Any:
    return chosen() if flag else otherwise()


def map(function: Any, xs: Tensor) -> Tensor:
    return torch.stack([function(x) for x in xs])


def products(a: Tensor, b: Tensor) -> Tensor:
    if a.dtype == torch.float64:  # which no setting rounds
        return a @ b.mT
    if a.is_cpu:  # a row at a time stays in the cache
        return torch.stack([(row[..., None, :] * b).sum(-1) for row in a.unbind(-2)], -2)
    rows = max(1, _MOST_TERMS // max(1, len(a) * b.shape[1:].numel(), b.numel()))
    found = [(x[..., None, :] * b[..., None, :, :]).sum(-1) for x in a.split(rows, -2)]
    return torch.cat(found, -2) if len(found) > 1 else found[0]


def inverse_factor(m: Tensor) -> Tensor:
    lower, failure = torch.linalg.cholesky_ex(m)
    identity = torch.eye(m.shape[-1], dtype=m.dtype, device=m.device)
    inverse: Tensor = torch.linalg.solve_triangular(lower, identity, upper=False)
    return inverse.masked_fill((failure != 0)[..., None, None], torch.nan)


def eigh(m: Any) -> Any:
    return xp.eigh(m)


def is_seen(holds: Any, *xs: Any) -> bool:
    tensors = [
        x.cpu() if isinstance(x, Tensor) else torch.tensor(x, device="cpu") for x in xs
    ]
    return bool(holds(*tensors).any())


def beside(x: Any, like: Tensor) -> Tensor:
    return x if isinstance(x, Tensor) else torch.as_tensor(np.array(x), device=like.device)


def closed(
    function: Callable[..., Any], example: Sequence[Tensor]
) -> tuple[Any, tuple[Any, ...], Any]:
    def on_batches(_shared: Any, *batches: Tensor) -> Any:
        return call_on(None, torch.func.vmap(function), *batches)

    with torch.no_grad():
        one = [x[0] if len(x) else x.new_ones(x.shape[1:]) for x in example]
        result = call_on(None, function, *one)
    # It stands for whatever the function closes over, which may need a gradient.
    return on_batches, (torch.empty(0, device="cpu", requires_grad=True),), result


def compiled(function: Any, static: Hashable) -> Callable[..., Any]:
    def run(*trees: Any) -> Any:
        return function(static, *tree_map(_fit_for_autograd, trees))

    return run


def _fit_for_autograd(x: Any) -> Any:
    return x.clone() if isinstance(x, Tensor) and x.is_inference() else x


@contextlib.contextmanager
def exactly(like: Tensor) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():  # in which forward mode gives zeros
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if torch.amp.is_autocast_available(like.device.type):
            stack.enter_context(torch.autocast(like.device.type, enabled=False))
        yield


def as_constants(function: Any, *trees: Any) -> Any:
    if isinstance(function, Standalone) and not scripts.obstacle(leaves_of(trees)):
        return scripts.run(function, *trees)

    def detached(tree: Any) -> Any:
        return tree_map(lambda x: x.detach() if isinstance(x, Tensor) else x, tree)

    with torch.no_grad():
        return detached(function(*detached(trees)))


def on_demand(plain: Any, differentiable: Any, *trees: Any) -> Any:
    is_tracked = torch.is_grad_enabled() and any(x.requires_grad for x in leaves_of(trees))
    return (differentiable if is_tracked or is_transformed() else plain)(*trees)


def _refuse(ctx: Any, *_: Any) -> Any:
    raise RuntimeError(
        "quatjax.torch: `fit` and `pnp` have first derivatives only. In JAX they have all"
    )


class _LastOrder(torch.autograd.Function):
    """Zeros that depend on `x`, and refuse to be differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    backward = jvp = staticmethod(_refuse)


class _Root(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(equations: Tensor, *_: Any) -> Tensor:
        return torch.zeros_like(equations)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        equations, ctx.solve, *constants = inputs
        ctx.save_for_backward(equations, *constants)
        ctx.save_for_forward(equations, *constants)

    @staticmethod
    def _response(ctx: Any, change: Tensor, equations: Tensor, *constants: Tensor) -> Any:
        guard = _LastOrder.apply(equations)  # type: ignore[no-untyped-call]
        return guard - ctx.solve(change, constants)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        return _Root._response(ctx, cotangent, *saved), *[None] * len(saved)

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *_: Any) -> Any:
        with forward_mode_enabled(True):  # so that an outer `jvp` meets the guard
            return _Root._response(ctx, change, *(primal_of(x) for x in ctx.saved_tensors))


def root(equations: Any, solve: Any, given: Any, constants: Any) -> Any:
    backend = active()  # the backward pass runs outside the public call
    return _Root.apply(  # type: ignore[no-untyped-call]
        equations(constants[0], given, constants),
        lambda rhs, saved: call_on(backend, solve, None, rhs, None, saved),
        *constants,
    )


def _leaves_under(tensors: Sequence[Tensor]) -> list[Tensor]:
    seen, pending = set(), [x.grad_fn for x in tensors]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
    return [getattr(node, "variable") for node in seen if hasattr(node, "variable")]  # noqa: B009


def unless_void(is_void: Tensor, function: Any, shared: Any) -> Any:
    results = function(shared)
    if not is_void:
        return results
    # The graph is dropped, but its leaves still get their gradient, as DDP expects.
    zeros = (x.flatten()[:0].sum().real.to(results[0]) for x in _leaves_under(results))
    zero = functools.reduce(torch.add, zeros, results[0].new_zeros(()))
    return tuple(x.detach() + zero for x in results)
