"""The tracer's first look at a call: as the user wrote it, before PyTorch reads a tensor.

It puts stand-ins for closed-over tensors, and stops what would read a stand-in's numbers.
"""

import contextlib
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from quatjax._compiler.ir import UnfusableError
from quatjax.torch._fuse import errors
from quatjax.torch._fuse.composites import indexing, layers
from quatjax.torch._fuse.memory import aten, replaced

if TYPE_CHECKING:
    from quatjax.torch._fuse.tracer import Tracer

_READERS = """item tolist numpy __array__ __dlpack__ __reduce_ex__ data_ptr __index__
    __bool__ __float__ __int__ is_nonzero equal allclose"""
_REFUSED = {
    **dict.fromkeys(_READERS.split(), errors.READS_A_VALUE),
    **dict.fromkeys(["backward", "grad", "register_hook"], errors.DIFFERENTIATES),
    **dict.fromkeys(["set_", "resize_", "apply_", "cond"], errors.HAS_NO_LOOP),
}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}


def _described(x: Tensor, *_: Any, **_options: Any) -> str:
    return f"<traced tensor of shape {tuple(x.shape)}>"


def _data(x: Tensor, *new: Tensor) -> Tensor:
    if new:
        raise UnfusableError(errors.HAS_NO_LOOP)
    return x.detach()


def _one_hot(x: Tensor, num_classes: int = -1) -> Tensor:
    if num_classes < 0:
        raise UnfusableError("has a shape that depends on values; give `num_classes`")
    return (x[..., None] == torch.arange(num_classes)).long()


_REWRITTEN: dict[str, Any] = {
    "__repr__": _described,
    "__format__": _described,
    "__deepcopy__": lambda x, _: x.detach().clone(),
    "data": _data,
    "one_hot": _one_hot,
    "gaussian_nll_loss": layers.gaussian_nll_loss,
}


class FunctionMode(TorchFunctionMode):
    def __init__(self, tracer: "Tracer") -> None:
        self.tracer = tracer

    def __torch_function__(
        self, func: Any, _: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        tracer, name = self.tracer, getattr(func, "__name__", str(func))
        if tracer.is_at_work:
            return func(*args, **kwargs or {})
        if name in ("__get__", "__set__"):
            name = func.__self__.__name__
        args, kwargs = replaced((args, kwargs or {}), tracer.stand_in)
        with tracer.naming(name):
            return self._in_place_of(func, name, [*args, *kwargs.values()])(*args, **kwargs)

    def _in_place_of(self, func: Any, name: str, values: list[Any]) -> Any:
        sees_traced = self.tracer.sees_traced
        if name == "__getitem__":
            return self._item
        if name == "__setitem__" and self._lone_index(values[1]) is not None:
            return self._set_item
        if name in _REFUSED and sees_traced(values):
            raise UnfusableError(_REFUSED[name])
        if name in _CONSTRUCTORS and sees_traced(
            x for x in values if type(x) in (list, tuple)
        ):
            raise UnfusableError(
                "reads values, and drops their gradients; use `torch.stack`"
            )
        return _REWRITTEN[name] if name in _REWRITTEN and sees_traced(values) else func

    def _lone_index(self, index: Any) -> int | None:
        """The place of a traced integer with no axes, whose value PyTorch would read."""
        for k, part in enumerate(index if type(index) is tuple else [index]):
            if isinstance(part, Tensor) and not part.ndim and self.tracer.is_traced(part):
                if part.dtype == torch.bool:
                    raise UnfusableError(errors.SHAPE_FROM_VALUES)
                return k
        return None

    def _item(self, x: Tensor, index: Any) -> Any:
        """For a lone integer, it chooses among the results for all that it may be."""
        if (k := self._lone_index(index)) is None:
            return x[index]
        parts, choices = list(index) if type(index) is tuple else [index], list[Tensor]()
        chosen = parts[k]
        with contextlib.suppress(IndexError):
            while len(choices) <= self.tracer.memory.longest_choice:
                parts[k] = len(choices)
                choices.append(self._item(x, tuple(parts)))
        if not choices:
            return self._item(x, tuple(parts))  # for PyTorch's own error
        return aten.index(torch.stack(choices), [chosen])

    def _set_item(self, x: Tensor, index: Any, values: Any) -> None:
        places = self._item(indexing.places_in(x), index)
        x.copy_(indexing.put_at(x, places, values))
