"""A JAX function as a PyTorch operation. Its derivatives are such operations in turn."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from quatjax._api.coordinates import likely_place, require_unrounded
from quatjax._backends.jax.precision import InMode
from quatjax.torch._transfer import require_reachable, require_unforked, to_jax, to_tensors

Mask = tuple[bool, ...]
_MOST_PROGRAMS = 256  # for each wrapped function; they differ in their static arguments


def _is_inexact(x: Any) -> bool:
    return isinstance(x, Tensor) and (x.is_floating_point() or x.is_complex())


def _picked(mask: Mask, items: Sequence[Any]) -> list[Any]:
    return [item for item, wanted in zip(items, mask, strict=True) if wanted]


def _filled(mask: Mask, picked: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    remaining = iter(picked)
    return [
        next(remaining) if wanted else x for x, wanted in zip(others, mask, strict=True)
    ]


class _Program:
    """A jitted function of flat arguments, which keeps the programs derived from it."""

    def __init__(self, function: Callable[..., Any], wide: bool) -> None:
        self.function, self.wide = function, wide
        self.jitted = InMode(function, wide)
        self._derived: dict[Hashable, _Program] = {}

    def _keep(self, key: Hashable, function: Callable[..., Any]) -> "_Program":
        if key not in self._derived:
            self._derived[key] = _Program(function, self.wide)
        return self._derived[key]

    def _restricted(
        self, args: Sequence[Any], inputs: Mask, outputs: Mask
    ) -> Callable[..., Any]:
        return lambda *varied: _picked(
            outputs, jax.tree.leaves(self.function(*_filled(inputs, varied, args)))
        )

    def reverse(self, inputs: Mask, outputs: Mask) -> "_Program":
        def pull_back(*args: Any) -> Any:
            at, cotangents = args[: len(inputs)], args[len(inputs) :]
            _, vjp = jax.vjp(self._restricted(at, inputs, outputs), *_picked(inputs, at))
            # PyTorch's complex gradients are the conjugates of JAX's.
            return jax.tree.map(jnp.conj, vjp([jnp.conj(x) for x in cotangents]))

        return self._keep(("reverse", inputs, outputs), pull_back)

    def forward(self, inputs: Mask, outputs: Mask) -> "_Program":
        def push_forward(*args: Any) -> Any:
            at, tangents = args[: len(inputs)], list(args[len(inputs) :])
            return jax.jvp(
                self._restricted(at, inputs, outputs), _picked(inputs, at), tangents
            )[1]

        return self._keep(("forward", inputs, outputs), push_forward)

    def mapped(self, axes: tuple[int | None, ...]) -> "_Program":
        return self._keep(axes, lambda *args: jax.vmap(self.function, axes)(*args))


class _Call:
    """One use of a program. PyTorch returns only tensors, so their structure goes here."""

    def __init__(self, program: _Program) -> None:
        self.program = program
        self.structure: Any = None

    def run(self, args: Sequence[Any]) -> tuple[Tensor, ...]:
        with jax.enable_x64(self.program.wide):
            arrays = [to_jax(x) for x in args]
        results, self.structure = jax.tree.flatten(self.program.jitted(*arrays))
        return to_tensors(results, arrays)


_recorded: list[Callable[[Sequence[Tensor]], Sequence[Tensor]]] = []


@torch.library.custom_op("quatjax::replay", mutates_args=())
def _replay(tensors: list[Tensor], index: int) -> list[Tensor]:
    """`make_fx` sees only operators, and would record JAX's first results as constants."""
    return list(_recorded[index](tensors))


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *args: Any) -> tuple[Tensor, ...]:
        if get_proxy_mode() is None:
            return call.run(args)
        is_tensor = tuple(isinstance(x, Tensor) for x in args)
        others = [None if isinstance(x, Tensor) else x for x in args]
        _recorded.append(lambda tensors: call.run(_filled(is_tensor, tensors, others)))
        return tuple(_replay(_picked(is_tensor, args), len(_recorded) - 1))

    @staticmethod
    def setup_context(
        ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]
    ) -> None:
        call, *args = inputs
        ctx.program, ctx.outputs = call.program, tuple(map(_is_inexact, output))
        ctx.tensors = tuple(isinstance(x, Tensor) for x in args)
        ctx.numbers = [None if isinstance(x, Tensor) else x for x in args]
        # Saved this way, an input that is later changed in place is an error.
        ctx.save_for_backward(*_picked(ctx.tensors, args))
        ctx.save_for_forward(*_picked(ctx.tensors, args))
        ctx.mark_non_differentiable(*(x for x in output if not _is_inexact(x)))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        args, needed = (
            _filled(ctx.tensors, ctx.saved_tensors, ctx.numbers),
            ctx.needs_input_grad[1:],
        )
        call = _Call(ctx.program.reverse(needed, ctx.outputs))
        gradients = _apply(call, *args, *_picked(ctx.outputs, cotangents))
        return None, *_filled(needed, gradients, [None] * len(args))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor | None, ...]:
        args, given = (
            _filled(ctx.tensors, ctx.saved_tensors, ctx.numbers),
            tuple(map(_is_inexact, tangents[1:])),
        )
        call = _Call(ctx.program.forward(given, ctx.outputs))
        changes = _apply(call, *args, *_picked(given, tangents[1:]))
        return tuple(_filled(ctx.outputs, changes, [None] * len(ctx.outputs)))

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], call: _Call, *args: Any
    ) -> tuple[Any, Any]:
        batched = _Call(call.program.mapped(tuple(in_dims[1:])))
        results = _apply(batched, *args)
        call.structure = batched.structure
        return results, (0,) * len(results)


_apply: Callable[..., tuple[Tensor, ...]] = _Operation.apply


def _is_wide(tensors: Sequence[Tensor]) -> bool:
    types = {x.dtype for x in tensors if _is_inexact(x)} or {torch.get_default_dtype()}
    return torch.float64 in types or torch.complex128 in types


def wrap(f: Callable[..., Any]) -> Callable[..., Any]:
    """Make a jittable JAX function take and return tensors, with autograd to any order.

    Arguments and results may be nested. Tensors, NumPy arrays and Python floats are traced;
    each new value of any other argument compiles again. JAX runs in 64-bit mode for the
    call if a tensor is float64. Otherwise an integer that needs 64 bits is an error.

    Examples:
        >>> x = torch.tensor(3.0, requires_grad=True)
        >>> qt.wrap(lambda x: x * jnp.log(x))(x).backward()
        >>> print(x.grad)
        tensor(2.0986)
    """
    name = getattr(f, "__name__", "wrap")

    @functools.lru_cache(_MOST_PROGRAMS)
    def program(
        structure: Any, traced: Mask, static: tuple[Any, ...], wide: bool
    ) -> _Program:
        def flat(*arrays: Any) -> Any:
            leaves = _filled(traced, arrays, [value for value, _ in static])
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return f(*args, **kwargs)

        return _Program(flat, wide)

    @functools.wraps(f)
    def on_tensors(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        traced = tuple(
            isinstance(x, Tensor | float | np.ndarray | jax.Array) for x in leaves
        )
        static: tuple[Any, ...] = tuple(
            (None, None) if is_data else (x, type(x))
            for x, is_data in zip(leaves, traced, strict=True)
        )
        tensors = [x for x in leaves if isinstance(x, Tensor)]
        require_unforked()
        require_reachable(name, tensors)
        if not (wide := _is_wide(tensors)):
            places = {f"argument {k}": (x, likely_place(x)) for k, x in enumerate(leaves)}
            require_unrounded(name, np.dtype(np.float32), places)
        call = _Call(program(structure, traced, static, wide))
        # An array is copied, for PyTorch cannot see it change before the backward pass.
        data = [
            x.copy() if isinstance(x, np.ndarray) else x for x in _picked(traced, leaves)
        ]
        results = _apply(call, *data)
        return jax.tree.unflatten(call.structure, results)

    outside_graphs: Callable[..., Any] = torch.compiler.disable(on_tensors)
    return outside_graphs


wrap.__module__ = "quatjax.torch"  # which loads this file only when that is asked for
