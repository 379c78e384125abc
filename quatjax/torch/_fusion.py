"""The switch between fused calls and PyTorch's own operators."""

import contextlib
from collections.abc import Iterator

import torch

from quatjax._backends.torch.fusion.settings import fusing


@contextlib.contextmanager
def fusion(enabled: bool) -> Iterator[None]:
    """Within this block, and in this thread, fuse calls or do not.

    A fused call is one compiled loop, and another for each derivative. By default calls
    are fused on the CPU, and on CUDA if `cuda.core` is installed. With `False` all run on
    PyTorch's own operators. `QUATJAX_FUSION=0`, read at import, makes that the default.

    Examples:
        >>> with qt.fusion(False):
        ...     qt.from_rotvec(torch.zeros(3))
        tensor([1., 0., 0., 0.])
    """
    if enabled not in (False, True):
        raise ValueError(f"fusion: `enabled` must be False or True, got {enabled!r}")
    if torch.compiler.is_dynamo_compiling():  # which cannot follow a context variable
        yield
        return
    with fusing(bool(enabled)):
        yield
