"""The tracer's second look at a call: the operators that it comes down to."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from quatjax._backends.torch import private
from quatjax._backends.torch.eager import tensors_in
from quatjax._compiler.ir import UnfusableError
from quatjax.torch._fuse import errors
from quatjax.torch._fuse.composites import COMPOSITES, indexing
from quatjax.torch._fuse.memory import aten, replaced
from quatjax.torch._fuse.operators import HANDLERS

if TYPE_CHECKING:
    from quatjax.torch._fuse.tracer import Tracer

_LIKE = {f"{x}_like" for x in ("empty", "zeros", "ones", "full")}
_LIKE |= {f"new_{x}" for x in ("empty", "empty_strided", "zeros", "ones", "full")}
"""They read a tensor's shape and type alone."""
_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
"""Those that do not say so."""
_COMPLEX = {"view_as_real", "view_as_complex", "clone", "_to_copy"}


class DispatchMode(private.DispatchMode):
    """It sees the operators that a call comes down to."""

    def __init__(self, tracer: "Tracer") -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.tracer, self.memory = tracer, tracer.memory

    def __torch_dispatch__(
        self, func: Any, _: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        tracer, name, kwargs = self.tracer, func.overloadpacket.__name__, kwargs or {}
        if name == "lift_fresh":  # a new tensor, from Python's or NumPy's numbers
            return self.memory.keep(args[0].cpu())
        if "device" in kwargs:
            kwargs = kwargs | {"device": torch.device("cpu"), "pin_memory": None}
        was_at_work, tracer.is_at_work = tracer.is_at_work, True
        try:
            args, kwargs = replaced((args, kwargs), tracer.stand_in)
            with tracer.naming(name):
                return self._traced(func, name, args, kwargs)
        finally:
            tracer.is_at_work = was_at_work

    def _traced(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        memory, written = self.memory, private.written_by(func, args, kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags and "dropout" not in name:
            raise UnfusableError(errors.IS_RANDOM)
        is_view = func.is_view or name in _VIEWS or torch.Tag.inplace_view in func.tags
        if any(map(memory.is_input, written)) and not is_view:
            raise UnfusableError(errors.WRITES_AN_INPUT)
        tensors = tensors_in([*args, *kwargs.values()])
        if name in _LIKE or not any(map(memory.is_traced, tensors)):
            result = func(*args, **kwargs)
            if "empty" in name:  # or equal functions would have different numbers
                result.zero_()
            return replaced(result, memory.keep)
        if private.is_in_an_autograd_function():
            raise UnfusableError(errors.HAS_ITS_OWN_BACKWARD)
        if any(x.requires_grad for x in tensors):
            raise UnfusableError(errors.DIFFERENTIATES)
        if name not in HANDLERS and name not in COMPOSITES:
            with self:
                if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        if name == "detach":
            return memory.detached(args[0])
        if is_view:
            return self._view(func, *args, **kwargs)
        if name not in _COMPLEX and any(x.is_complex() for x in tensors):
            raise UnfusableError(errors.IS_COMPLEX)
        if written:
            return self._in_place(func, name, written, args, kwargs)
        return self._computed(func, name, args, kwargs)

    def _view(self, func: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        if func in (aten.view.dtype, aten._conj.default, aten._neg_view.default):
            raise UnfusableError(errors.HAS_NO_LOOP)
        is_unseen = not torch.is_grad_enabled() and func.is_view
        return func(self.memory.detached(x) if is_unseen else x, *args, **kwargs)

    def _in_place(self, func: Any, name: str, written: Any, args: Any, kwargs: Any) -> Any:
        given = {k: x for k, x in kwargs.items() if not any(x is y for y in written)}
        if not hasattr(aten, name := name.removesuffix("_")):
            raise UnfusableError(errors.HAS_NO_LOOP)
        with self:
            found = getattr(aten, name)(*args, **given)
        for x, value in zip(written, tensors_in([found]), strict=False):
            if len(given) < len(kwargs) and not x.numel():  # an empty `out`
                x.resize_(value.shape)
            is_cast = name not in ("copy", "fill") and not torch.can_cast(
                value.dtype, x.dtype
            )
            if is_cast or x.shape != value.shape:
                func(*args, **kwargs)  # for PyTorch's own error
            self.memory.write(x, self.memory.read(value, x.dtype))
        return written[0] if len(written) == 1 else tuple(written)

    def _computed(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        given = private.arguments_by_name(func, args, kwargs)
        indices = tensors_in([given.get("index"), given.get("indices")])
        with self:
            result = NotImplemented
            if any(map(self.memory.is_traced, indices)):
                result = indexing.with_traced_index(name, *args)
            if result is NotImplemented and name in COMPOSITES:
                result = COMPOSITES[name](*args, **kwargs)
        if result is not NotImplemented:
            return result
        if name in HANDLERS and "reduce" not in given:
            return HANDLERS[name](self.memory, func, *args, **kwargs)
        if torch.Tag.data_dependent_output in func.tags:
            raise UnfusableError(errors.READS_A_VALUE)
        is_ragged = torch.Tag.dynamic_output_shape in func.tags
        raise UnfusableError(errors.SHAPE_FROM_VALUES if is_ragged else errors.HAS_NO_LOOP)
