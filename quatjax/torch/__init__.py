"""Every array function of quatjax on PyTorch tensors, with autograd.

`qt.slerp`, `qt.se3.exp`, `qt.losses.geodesic` and the rest run the same source as their
JAX twins, each as one compiled loop or on PyTorch's own operators.
See `docs/pytorch.md`.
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
from quatjax.torch._fusion import fusion
from quatjax.torch._mirror import mirrored_members

_members = mirrored_members(quatjax, __name__)
globals().update(_members)
__all__ = ["check", "fusion", "nn", "wrap"]
__all__ += list(_members)

if TYPE_CHECKING:
    from quatjax.torch._bridge import wrap


def __getattr__(name: str) -> Any:
    if name == "wrap":  # it alone needs JAX
        return importlib.import_module("quatjax.torch._bridge").wrap
    raise AttributeError(f"module 'quatjax.torch' has no attribute {name!r}")
