"""PyTorch's own team of OpenMP threads, which large calls run on.

After each of its operators those threads spin for a while. Others of our own would have to
fight them for the cores, and would be slow to wake besides.
"""

import ctypes
import functools
import os
import struct

import torch

from quatjax._compiler.llvm.driver import Team

_SOFTLY = 1  # omp_pause_soft


@functools.cache
def team() -> bytes | None:
    """The words of a `Team`. None if PyTorch has no such runtime."""
    try:
        # A search from PyTorch's own library finds its runtime, and no other one.
        library = ctypes.PyDLL(torch._C.__file__)
        functions = [getattr(library, x) for x in Team._fields]
        dismiss = library.omp_pause_resource_all
    except (AttributeError, OSError):
        return None
    # A forked child has none of the threads, and GNU's runtime would wait for them for ever.
    os.register_at_fork(before=functools.partial(dismiss, _SOFTLY))
    addresses = [ctypes.cast(x, ctypes.c_void_p).value for x in functions]
    return struct.pack(f"{len(addresses)}q", *addresses)
