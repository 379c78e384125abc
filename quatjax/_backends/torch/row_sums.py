"""A function of one row, or its gradient, summed over each problem's rows by one loop."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from quatjax._backends import active, call_on
from quatjax._backends.recorder.recording import record
from quatjax._backends.recorder.structures import Element
from quatjax._backends.torch import scripts
from quatjax._backends.torch.fusion.autograd import applied
from quatjax._backends.torch.fusion.programs import Program, backward_of
from quatjax._backends.torch.fusion.targets import TARGETS, Target


@functools.lru_cache(64)
def _program(
    target: Target, function: Callable[..., Any], sizes: tuple[int, ...], itemsize: int
) -> Program:
    recording = record(function, [Element((x,)) for x in sizes], itemsize)
    backend = active()  # a backward pass runs outside the public call
    return Program.of(target, recording, lambda *xs: [call_on(backend, function, *xs)])


def summed(
    function: Callable[..., Any], arrays: Sequence[Tensor], is_gradient: bool
) -> Tensor | None:
    if scripts.obstacle(arrays):
        return None
    first, sizes = arrays[0], tuple(x.shape[-1] for x in arrays)
    program = _program(TARGETS[first.device.type], function, sizes, first.itemsize)
    if is_gradient:
        program = backward_of(program, (True, *[False] * len(arrays[1:])), (True,))
        arrays = [*arrays, first.new_ones(())]
    return applied(program, ((len(first), 1),), arrays)[0][:, 0]
