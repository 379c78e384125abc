"""Compile CUDA kernels with NVRTC, and give their time, registers and spills.

It needs the extra `cuda12` or `cuda13`, and no GPU. The calls are those of the tests, each
with its gradient: they run on the CPU, and their listings and scripts are collected.
"""

import argparse
import io
import os
import re
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from cuda.bindings import nvrtc
from cuda.core import Linker, LinkerOptions, Program

from quatjax._backends.torch.fusion import cpu, cuda
from quatjax._backends.torch.fusion.cuda import device
from quatjax._compiler.cuda import elementwise

from timing import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

import kernel_cases
from fused import value_and_gradient


class Usage(NamedTuple):
    seconds: float
    registers: int
    spilled_bytes: int


def measured(sources, architecture, *, is_linked=False):
    """A listing's stages, or a script's parts, side by side as at a first use."""
    of_a_kernel = sources if is_linked else sources[:1]
    options = device.options_for(of_a_kernel, architecture, ptxas_options="-v")
    log, start = io.StringIO(), time.perf_counter()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        programs = (Program(x, "c++", options) for x in sources)
        parts = list(pool.map(lambda x: x.compile("cubin", logs=log), programs))
    if is_linked:
        linker = Linker(*parts, options=LinkerOptions(arch=architecture, verbose=True))
        linker.link("cubin")
        log.write(linker.get_info_log())
    seconds = time.perf_counter() - start
    found = (re.findall(rf"(\d+) {x}", log.getvalue()) for x in ("reg", "bytes spill st"))
    return Usage(seconds, *(max(map(int, x)) for x in found))


def collected(function, arguments):
    """The sources of each new listing's stages, and those of each script's parts."""
    with (
        mock.patch.object(cpu, "compiled", wraps=cpu.compiled) as listings,
        mock.patch.object(cpu, "executable", wraps=cpu.executable) as scripts,
    ):
        value_and_gradient(function, arguments)
    return (
        [elementwise.Printer(*x.args).sources() for x in listings.call_args_list],
        [cuda.executable(*x.args).sources() for x in scripts.call_args_list],
    )


def rows(dtype, architectures):
    def listings_of(name):
        return collected(*kernel_cases.call_of(name, 2, dtype)[:2])[0]

    catalogue = [x for name in kernel_cases.CATALOGUE for x in listings_of(name)]
    for architecture in architectures:
        found = [measured(x, architecture) for x in catalogue]
        spilling = sum(x.spilled_bytes > 0 for x in found)
        for label, summary in ("median", statistics.median_low), ("most", max):
            name = f"The catalogue's {len(found)}, of which {spilling} spill: {label}"
            yield name, architecture, 1, *map(summary, zip(*found, strict=True))
    longest = {
        name: max(listings_of(name), key=lambda x: len("".join(x)))
        for name in kernel_cases.OTHERS
    }
    for name, problem in kernel_cases.SOLVERS.items():
        longest[name] = collected(*problem(dtype))[1][0]
    for name, sources in longest.items():
        for architecture in architectures:
            usage = measured(sources, architecture, is_linked=name in kernel_cases.SOLVERS)
            yield name, architecture, len(sources), *usage


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtype", default="float32", choices=["float32", "float64"])
    parser.add_argument("--architectures", nargs="+", default=["sm_80", "sm_90"])
    given = parser.parse_args()
    print("NVRTC {}.{}, {} cores\n".format(*nvrtc.nvrtcVersion()[1:], os.cpu_count()))
    print_table(
        ["Kernel", "For", "Parts", "Seconds", "Registers", "Bytes spilled"],
        rows(getattr(torch, given.dtype), given.architectures),
    )


if __name__ == "__main__":
    main()
