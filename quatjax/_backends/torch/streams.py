"""What PyTorch's current CUDA stream is doing."""

import torch
from torch import Tensor

from quatjax._backends.torch.private import current_cuda_stream


def is_on_a_side_stream(device: torch.device) -> bool:
    """Whether it is another than the default one, on which nothing is ever captured."""
    if not (torch.cuda.is_initialized() and device.type == "cuda"):
        return False
    index = torch.cuda.current_device() if device.index is None else device.index
    return current_cuda_stream(index) != 0


def is_capturing(device: torch.device) -> bool:
    if torch.compiler.is_compiling() or not is_on_a_side_stream(device):
        return False
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def note_use(x: Tensor) -> None:
    """If `x` is freed, its memory waits for what this stream has been given by then."""
    x.record_stream(torch.cuda.current_stream(x.device))
