"""Listings and scripts as kernels on an NVIDIA GPU. Each must prove itself at first use.

| Module | Job |
| --- | --- |
| `loops`, `scripts` | Launch a listing or a script on tensors |
| `checks`, `reference` | Hold a kernel to what PyTorch's operators make of hard inputs |
| `first_use` | Decides when a check runs, and what follows a failure |
| `device` | Compiles and launches, through NVIDIA's `cuda.core` |
"""

from quatjax._backends.torch.fusion.cuda.device import obstacle
from quatjax._backends.torch.fusion.cuda.loops import Loop as compiled
from quatjax._backends.torch.fusion.cuda.scripts import Executable as executable

__all__ = ["WORK_OF_A_LAUNCH", "compiled", "executable", "obstacle"]

WORK_OF_A_LAUNCH = 100_000_000  # an estimate: 10 µs of the host's time, at 10 TFLOP/s
