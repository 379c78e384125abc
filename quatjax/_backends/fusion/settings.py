"""Whether calls are fused."""

import contextlib
import contextvars
import os
from collections.abc import Iterator

import torch


def _from_the_environment() -> bool | None:
    text = os.environ.get("QUATJAX_FUSION", "").strip()
    if text not in ("", "0", "1"):
        raise ValueError(f"QUATJAX_FUSION must be 1, 0 or unset, got {text!r}")
    return text == "1" if text else None


_DEFAULT = _from_the_environment()
enabled_here = contextvars.ContextVar("quatjax_fusion", default=_DEFAULT)
"""None fuses on the devices that are not opt-in."""


@contextlib.contextmanager
def fusion(enabled: bool) -> Iterator[None]:
    """Within this block, and in this thread, fuse calls on every device or on none.

    A fused call is one compiled loop, and another for its gradient. By default calls are
    fused on the CPU alone. `True` fuses them on CUDA too, and with `False` all run on
    PyTorch's own operators. `QUATJAX_FUSION=1` or `0`, read at import, sets the default.

    Examples:
        >>> with qt.fusion(False):
        ...     qt.from_rotvec(torch.zeros(3))
        tensor([1., 0., 0., 0.])
    """
    if enabled not in (False, True):
        raise ValueError(f"fusion: `enabled` must be False or True, got {enabled!r}")
    if torch.compiler.is_dynamo_compiling():  # which fuses by itself
        yield
        return
    token = enabled_here.set(bool(enabled))
    try:
        yield
    finally:
        enabled_here.reset(token)
