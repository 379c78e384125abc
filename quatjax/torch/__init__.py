"""Every array function of quatjax on PyTorch tensors, with autograd.

`qt.slerp`, `qt.se3.exp`, `qt.losses.geodesic` and the rest run the same source as their
JAX twins, each as one compiled loop or on PyTorch's own operators.
See `docs/pytorch.md`.
"""

import importlib.util
from typing import Any

if importlib.util.find_spec("torch") is None:
    raise ImportError(
        "quatjax.torch needs PyTorch, from the extra quatjax[torch]: "
        'run pip install ".[torch]" in a clone'
    )

from quatjax._api.pickle_paths import publish as _publish
from quatjax._backends.torch.routes import Route, routes
from quatjax.torch import (
    check,
    distributions,
    harmonics,
    kinematics,
    losses,
    matrices,
    nn,
    pytorch3d,
    se2,
    se3,
    sim3,
    spline,
    stats,
)
from quatjax.torch._fuse.function import fuse
from quatjax.torch._fusion import fusion
from quatjax.torch._mirror import mirror as _mirror

__all__ = [
    "Route",
    "check",
    "distributions",
    "fuse",
    "fusion",
    "harmonics",
    "kinematics",
    "losses",
    "matrices",
    "nn",
    "pytorch3d",
    "routes",
    "se2",
    "se3",
    "sim3",
    "spline",
    "stats",
    "wrap",
]
_publish(__name__)
_mirror(__name__)


def __getattr__(name: str) -> Any:
    if name == "wrap":  # it alone needs JAX
        return importlib.import_module("quatjax.torch._bridge").wrap
    raise AttributeError(f"module 'quatjax.torch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
