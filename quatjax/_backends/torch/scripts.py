"""Runs a `Standalone` function of tensors as a script."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from quatjax._backends import call_on
from quatjax._backends.scripting import backend
from quatjax._backends.scripting.control_flow import in_new_buffers
from quatjax._backends.solving import Standalone
from quatjax._backends.torch import private
from quatjax._backends.torch.fusion.launch import spec_of
from quatjax._backends.torch.fusion.settings import enabled_here
from quatjax._backends.torch.fusion.targets import TARGETS, Executable, Target, obstacle_on
from quatjax._backends.trees import leaves_of, tree_map
from quatjax._compiler.scripts.arrays import empty
from quatjax._compiler.scripts.statements import Script

_TYPES = {np.dtype(x): getattr(torch, x) for x in ("bool", "int32", "float32", "float64")}


@dataclasses.dataclass(frozen=True)
class _Form:
    """One problem's part of a tensor: a leaf, which a named tuple would not be."""

    shape: tuple[int, ...]
    is_boolean: bool


def _device_of(tensors: Sequence[Tensor]) -> torch.device:
    """Scalars and placeholders may be on the CPU, wherever the others are."""
    return next((x.device for x in tensors if not x.is_cpu), torch.device("cpu"))


def obstacle(tensors: Sequence[Tensor]) -> str | None:
    """Why no script can run on these at present, if none can."""
    if not enabled_here.get():
        return "fusion is turned off"
    if reason := obstacle_on(_device_of(tensors)):
        return reason
    if private.is_intercepted() or not private.can_hold_a_loop():
        return "a mode of PyTorch is watching its operators"
    if not all(spec_of(private.innermost(x)) for x in tensors):
        return "a tensor is of a subclass, or is not plain memory"
    if any(map(private.is_batched_at_any_level, tensors)):
        return "it is under `vmap`"
    return None


@functools.lru_cache(128)
def _compiled(
    target: Target, function: Standalone, forms: Hashable, itemsize: int
) -> tuple[Executable, Any]:
    """With its results for one problem."""

    def stand_in(form: _Form) -> Any:
        return empty((1, *form.shape), backend.bool if form.is_boolean else None)

    script = Script(itemsize)
    with script.active():
        arguments = tree_map(stand_in, forms)
        results = in_new_buffers(call_on(backend, function, *arguments))
    inputs, outputs = ([x.store for x in leaves_of(tree)] for tree in (arguments, results))
    return target.executable(script, inputs, outputs), results


def _rows(x: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    x = private.innermost(x).detach()
    x = (x if x.stride(0) else x[:1]).to(device, dtype)
    return x.reshape(x.shape[0], math.prod(x.shape[1:])).contiguous()


def run(function: Standalone, *trees: Any) -> Any:
    """Axis 0 of each tensor is the batch, or has size 1. The floats are of one type.

    It raises `UnfusableError` if the device's kernel fails its check.
    """
    tensors = leaves_of(trees)
    dtype = next(x.dtype for x in tensors if x.is_floating_point())
    forms = tree_map(lambda x: _Form(tuple(x.shape[1:]), x.dtype == torch.bool), trees)
    count, device = max(map(len, tensors)), _device_of(tensors)
    executable, results = _compiled(TARGETS[device.type], function, forms, dtype.itemsize)
    with private.untransformed():
        found = iter(executable(count, [_rows(x, device, dtype) for x in tensors]))
        return tree_map(
            lambda x: next(found).to(_TYPES[x.dtype]).view(count, *x.shape[1:]).detach(),
            results,
        )
