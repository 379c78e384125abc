"""PyTorch's own team of OpenMP threads, which large calls run on.

After each of its operators those threads spin for a while. Others of our own would have to
fight them for the cores, and would be slow to wake besides.
"""

import ctypes
import functools
import os
import sys

import torch

from quatjax._compiler.llvm.driver import Team

_SOFTLY = 1  # omp_pause_soft


def _team() -> Team | None:
    # As PyTorch's own calls are linked: on Linux, a preloaded runtime comes first.
    for path in [None] * (sys.platform == "linux") + [torch._C.__file__]:
        try:
            library = ctypes.CDLL(path)
            functions = [getattr(library, x) for x in Team._fields]
            dismiss = library.omp_pause_resource_all
        except (AttributeError, OSError):
            continue
        # A forked child has none of the threads, and would wait for them for ever.
        os.register_at_fork(before=functools.partial(dismiss, _SOFTLY))
        return Team(*(ctypes.cast(x, ctypes.c_void_p).value or 0 for x in functions))
    return None


TEAM = _team()
"""None if PyTorch has no runtime with these functions. Every call then takes one thread."""
_PARALLEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_uint] * 2)


def on_each(function: int, argument: int) -> None:
    """Run the function at an address on each thread of the team, with a pointer."""
    assert TEAM
    _PARALLEL(int(TEAM.GOMP_parallel))(function, argument, torch.get_num_threads(), 0)
