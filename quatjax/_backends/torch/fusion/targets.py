"""The kinds of device that a loop can be compiled for."""

from collections.abc import Callable, Hashable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from quatjax._backends.torch.fusion import cpu, cuda
from quatjax._compiler.ir import Listing
from quatjax._compiler.layouts import Layout, Shape, Signature
from quatjax._compiler.scripts.statements import Buffer, Script

Launcher = Callable[[Sequence[Tensor]], list[Tensor]]


class Loop(Protocol):
    def launcher(
        self, batch: Shape, inputs: Sequence[Layout], outputs: Sequence[Layout]
    ) -> Launcher:
        """From inputs to new, contiguous outputs. One with a smaller batch is summed."""


Executable = Callable[[int, Sequence[Tensor]], list[Tensor]]
"""From the count of problems and the inputs, to the outputs. All are contiguous, in the
script's float type, with a row for each problem. An input may have one row for all."""


class Target(Hashable, Protocol):
    WORK_OF_A_LAUNCH: int
    """How many additions take as long as one more launch."""

    def obstacle(self) -> str | None:
        """Why no loop can be compiled here, if none can."""

    def compiled(self, listing: Listing, signature: Signature, /) -> Loop:
        """Of a lowered listing."""

    def executable(
        self, script: Script, inputs: Sequence[Buffer], outputs: Sequence[Buffer], /
    ) -> Executable: ...


TARGETS: dict[str, Target] = {"cpu": cpu, "cuda": cuda}


def obstacle_on(device: torch.device) -> str | None:
    """Why no loop can be compiled for it, if none can."""
    if device.type not in TARGETS:
        return f"loops are compiled only for the CPU and for CUDA, and not for {device}"
    return TARGETS[device.type].obstacle()


def target_for(device: torch.device) -> Target | None:
    return None if obstacle_on(device) else TARGETS[device.type]
