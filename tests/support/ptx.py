"""What NVRTC makes of a source, before the assembler."""

import re

from stand_in import cuda, device


def ptx_of(sources, architecture):
    options = device.options_for(sources, architecture)
    codes = (cuda.core.Program(x, "c++", options).compile("ptx").code for x in sources)
    return b"\n".join(codes).decode()


def inexact_instructions(ptx):
    """Those that approximate or flush, and those that the assembler is free to fuse."""
    pattern = r"[\w.]+\.(?:approx|full|ftz)[\w.]*|\b(?:add|sub|mul)\.f(?:32|64)"
    return set(re.findall(pattern, ptx))


def multiply_adds(ptx):
    """In the kernel itself, and not in NVIDIA's sine and cosine."""
    return ptx[ptx.index(".entry kernel") :].split("\n}")[0].count("fma.rn")
