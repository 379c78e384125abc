"""Runs a `Standalone` function of tensors as a script."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from quatjax._backends import call_on
from quatjax._backends.scripting import backend
from quatjax._backends.scripting.control_flow import in_new_buffers
from quatjax._backends.solving import Standalone
from quatjax._backends.torch import private
from quatjax._backends.torch.fusion import cpu, threads
from quatjax._backends.torch.fusion.launch import spec_of
from quatjax._backends.torch.fusion.settings import enabled_here
from quatjax._backends.trees import leaves_of, tree_map
from quatjax._compiler.scripts.arrays import empty
from quatjax._compiler.scripts.executable import Executable, Threads
from quatjax._compiler.scripts.statements import Script


@dataclasses.dataclass(frozen=True)
class _Form:
    """One problem's part of a tensor: a leaf, which a named tuple would not be."""

    shape: tuple[int, ...]
    is_boolean: bool


def obstacle(tensors: Sequence[Tensor]) -> str | None:
    """Why no script can run on these at present, if none can."""
    if enabled_here.get() is False:
        return "fusion is turned off"
    if device := next((x.device for x in tensors if not x.is_cpu), None):
        return f"a solver's loops are for the CPU, and a tensor is on {device}"
    if private.is_intercepted() or not private.can_hold_a_loop():
        return "a mode of PyTorch is watching its operators"
    if not all(spec_of(private.innermost(x)) for x in tensors):
        return "a tensor is of a subclass, or is not plain memory"
    if any(map(private.is_batched_at_any_level, tensors)):
        return "it is under `vmap`"
    return cpu.obstacle()


@functools.lru_cache(128)
def _compiled(
    function: Standalone, forms: Hashable, itemsize: int
) -> tuple[Executable, Any]:
    """With its results for one problem."""

    def stand_in(form: _Form) -> Any:
        return empty((1, *form.shape), backend.bool if form.is_boolean else None)

    script = Script(itemsize)
    with script.active():
        arguments = tree_map(stand_in, forms)
        results = in_new_buffers(call_on(backend, function, *arguments))
    inputs, outputs = ([x.store for x in leaves_of(tree)] for tree in (arguments, results))
    return Executable(script, inputs, outputs), results


def _rows(x: Tensor, dtype: np.dtype[Any]) -> NDArray[Any]:
    array = private.innermost(x).numpy(force=True)
    array = array if array.strides[0] else array[:1]
    return np.ascontiguousarray(array, dtype).reshape(len(array), math.prod(x.shape[1:]))


def run(function: Standalone, *trees: Any) -> Any:
    """Axis 0 of each tensor is the batch, or has size 1. The floats are of one type."""
    tensors = leaves_of(trees)
    itemsize = next(x.itemsize for x in tensors if x.is_floating_point())
    forms = tree_map(lambda x: _Form(tuple(x.shape[1:]), x.dtype == torch.bool), trees)
    executable, results = _compiled(function, forms, itemsize)
    count, dtype = max(map(len, tensors)), np.dtype(f"f{itemsize}")
    team = Threads(torch.get_num_threads() if threads.TEAM else 1, threads.on_each)
    with private.untransformed():
        found = iter(executable(count, [_rows(x, dtype) for x in tensors], team))
        return tree_map(
            lambda x: torch.from_numpy(
                next(found).astype(x.dtype, copy=False).reshape(count, *x.shape[1:])
            ),
            results,
        )
