"""A kernel serves on a device only once it has passed its check there."""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from quatjax._backends.torch import private
from quatjax._backends.torch.fusion.cuda import device
from quatjax._compiler.ir import UnfusableError

Built = TypeVar("Built")
WARNING = "quatjax: a CUDA kernel cannot be used"

failures: dict[str, type[Exception]] = {}
"""Their causes in order, each with its kind."""


def _report(cause: str, kind: type[Exception]) -> None:
    is_first, failures[cause] = not failures, kind
    logging.getLogger("quatjax").info("A CUDA kernel cannot be used: %s", cause)
    if is_first:
        warnings.warn(
            f"{WARNING}, so its calls run on PyTorch's own operators. {cause}", stacklevel=2
        )


class Checked(Generic[Built]):
    def __init__(self, build: Callable[[Tensor], Built]) -> None:
        """`build` compiles and checks for a tensor's device, and raises if either fails."""
        self._build = build
        self._built: dict[int, Built] = {}
        self._refused: dict[int, str] = {}

    def run(self, launch: Callable[..., Any], tensors: Sequence[Tensor]) -> Any:
        """`launch(built, tensors)`. `UnfusableError` tells the caller to use operators."""
        index, *others = set(map(device.index_of, tensors))
        if others:  # a kernel that reads a wrong address ends the process's use of CUDA
            raise UnfusableError("its tensors are on several devices")
        if index in self._refused:
            raise UnfusableError(self._refused[index])
        try:
            if index not in self._built:
                self._first_use(index, tensors[0])
            return launch(self._built[index], tensors)
        except (UnfusableError, torch.OutOfMemoryError):
            raise
        except Exception as error:  # the import, NVRTC, the linker and the driver differ
            cause = f"{type(error).__name__}: {error}"
            if index not in self._built:  # a later launch may fail for a passing reason
                self._refused[index] = cause
            _report(cause, type(error))
            raise UnfusableError(cause) from error

    def _first_use(self, index: int, like: Tensor) -> None:
        with torch.cuda.device(index), private.isolated():
            if torch.cuda.is_current_stream_capturing():
                raise UnfusableError("a kernel cannot be checked during a graph's capture")
            self._built[index] = self._build(like.detach())
