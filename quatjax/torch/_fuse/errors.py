"""The error for what has no loop. It names the operator and the user's line."""

import linecache
import os
import sys
import traceback

import numpy as np
import torch

import quatjax
from quatjax._api.source_files import is_pythons_own

_LIBRARIES = tuple(os.path.dirname(str(x.__file__)) + os.sep for x in (np, torch, quatjax))

READS_A_VALUE = (
    "reads a value, which a loop does not have in advance; to branch on one, use "
    "`torch.where`"
)
SHAPE_FROM_VALUES = (
    "has a shape that depends on values; in place of a boolean index, use `torch.where`"
)
IS_RANDOM = "is random; draw the numbers outside, and pass them as an argument"
WRITES_AN_INPUT = (
    "writes into an argument or a closed-over tensor; write into a `clone()` of it"
)
HAS_NO_LOOP = "has no loop; call it outside, and pass its result as an argument"
IS_NOT_PER_ELEMENT = (
    "works on a set or a sequence, and has no loop; call it outside, and pass its result "
    "as an argument"
)
IS_COMPLEX = "works on complex numbers, which have no loop"
HAS_ITS_OWN_BACKWARD = (
    "is part of a `torch.autograd.Function`, whose `backward` a loop would drop; call that "
    "outside, or write it with `detach`"
)
DIFFERENTIATES = "takes a derivative inside the function; differentiate it from outside"


def is_library_file(path: str) -> bool:
    """Whether it belongs to NumPy, PyTorch, quatjax or Python itself."""
    return is_pythons_own(path) or path.startswith(_LIBRARIES)


def refusal(label: str, operator: str, reason: str) -> RuntimeError:
    """No `TypeError`, which PyTorch's binary operators would swallow."""
    message = f"{label}: `{operator}` {reason}"
    for frame, line in traceback.walk_stack(sys._getframe()):
        if not is_library_file(path := frame.f_code.co_filename):
            text = linecache.getline(path, line, frame.f_globals).strip()
            return RuntimeError(f"{message}.\n  At {path}:{line}: {text}".rstrip(": "))
    return RuntimeError(message)
