"""Lets a function that holds or makes float32 tensors run on float64 input."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from quatjax._backends.torch.eager import tensors_in
from quatjax._backends.torch.eigen import with_float64
from quatjax._backends.torch.private import pytree, unwatched

_BUFFERS = {
    *("eye", "tensor", "clone", "repeat"),
    *(
        form.format(name)
        for name in ("zeros", "ones", "empty", "full")
        for form in ("{}", "{}_like", "new_{}")
    ),
}


def _wide(x: Tensor) -> Tensor:
    """From a device that may lack float64 it comes to the CPU."""
    return x.to(with_float64(x.device)).double() if x.is_floating_point() else x


def _must_be_promoted(name: str, tensors: list[Tensor]) -> bool:
    if name in ("to", "type_as", "grad") or name.endswith("_"):
        return False
    types = {x.dtype for x in tensors}
    return {x for x in types if x.is_floating_point} > {torch.float64}


class Widened(TorchFunctionMode):
    """Promotes float32 tensors, such as weights, where they meet float64."""

    def __init__(self, buffers_too: bool) -> None:
        """With `buffers_too`, a new tensor is float64, and rounds nothing put into it."""
        super().__init__()
        self._buffers = _BUFFERS if buffers_too else set()

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        tensors = tensors_in((*args, *kwargs.values()) if kwargs else args)
        if len(tensors) > 1 and _must_be_promoted(name, tensors):
            args, kwargs = pytree.tree_map_only(Tensor, _wide, (args, kwargs))
        result = func(*args, **kwargs)
        is_narrow_buffer = name in self._buffers and result.dtype == torch.float32
        if not is_narrow_buffer or result.requires_grad:
            return result
        with unwatched():  # or this would be named as the operator on the user's line
            return _wide(result)
