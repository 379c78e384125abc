"""Every array function of quatjax on PyTorch tensors, with autograd.

`qt.slerp`, `qt.se3.exp`, `qt.losses.geodesic` and the rest call the jitted JAX functions
through DLPack, so their values and derivatives are the same. See `docs/pytorch.md`.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

if importlib.util.find_spec("torch") is None:
    raise ImportError(
        "quatjax.torch needs PyTorch, from the extra quatjax[torch]: "
        'run pip install ".[torch]" in a clone'
    )

import quatjax
from quatjax.torch import check, nn
from quatjax.torch._bridge import wrap
from quatjax.torch._mirror import mirrored_members

_members = mirrored_members(quatjax)
globals().update(_members)
__all__ = ["check", "nn", "wrap"]
__all__ += list(_members)

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...
