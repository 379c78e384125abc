"""The kinds of device that a loop can be compiled for."""

from collections.abc import Callable, Hashable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from quatjax._backends.torch.fusion import cpu, cuda
from quatjax._compiler.ir import Listing
from quatjax._compiler.layouts import Layout, Shape, Signature

Launcher = Callable[[Sequence[Tensor]], list[Tensor]]


class Loop(Protocol):
    def launcher(
        self, batch: Shape, inputs: Sequence[Layout], outputs: Sequence[Layout]
    ) -> Launcher:
        """From inputs to new, contiguous outputs. One with a smaller batch is summed."""


class Target(Hashable, Protocol):
    IS_OPT_IN: bool

    def obstacle(self) -> str | None:
        """Why no loop can be compiled here, if none can."""

    def compiled(self, listing: Listing, signature: Signature, /) -> Loop:
        """Of a lowered listing."""


TARGETS: dict[str, Target] = {"cpu": cpu, "cuda": cuda}


def target_for(device: torch.device, enabled: bool | None) -> Target | None:
    target = TARGETS.get(device.type)
    if target is None or enabled is False or (target.IS_OPT_IN and not enabled):
        return None
    return None if target.obstacle() else target
