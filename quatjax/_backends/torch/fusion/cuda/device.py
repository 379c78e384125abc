"""Compiles CUDA C with NVRTC, and launches it. Nothing else imports `cuda.core`."""

import functools
import hashlib
import importlib
import importlib.metadata
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import torch
from torch import Tensor

from quatjax._backends.torch import private

Kernel: TypeAlias = Any
# A product that is fused with a sum rounds otherwise than the same product elsewhere.
OPTIONS = {"fma": False, "ftz": False, "prec_div": True, "prec_sqrt": True, "std": "c++17"}
_MOST_WITH_CARE = 8  # sources of one kernel

index_of: Callable[[Tensor], int] = Tensor.get_device

_loaded: dict[tuple[str, bytes], Kernel] = {}
"""None is ever unloaded, for a stream or a captured graph may still need it."""


@functools.cache
def obstacle() -> str | None:
    if torch.version.hip:
        return "kernels are not compiled for ROCm"
    if not any(importlib.metadata.distributions(name="cuda-core")):
        return "`cuda.core` is not installed; the extras `cuda12` and `cuda13` bring it"
    return None


# Importing these takes a while, and may fail: so not before a kernel's first use.
_core = functools.cache(lambda: importlib.import_module("cuda.core"))
_driver = functools.cache(lambda: importlib.import_module("cuda.bindings.driver"))


def _on_all_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(function, items))


def options_for(sources: Sequence[str], architecture: str, **others: Any) -> Any:
    """For each of one kernel's sources. A very long kernel is hurried, where NVRTC can."""
    version = importlib.import_module("cuda.bindings.nvrtc").nvrtcVersion()[1:]
    if len(sources) > _MOST_WITH_CARE and version >= (12, 9):
        others["ofast_compile"] = "min"  # in half the time. The arithmetic stays the same
    return _core().ProgramOptions(
        arch=architecture, relocatable_device_code=len(sources) > 1, **OPTIONS, **others
    )


def machine_code(sources: Sequence[str], architecture: str) -> Any:
    """Of one kernel. Several sources are compiled side by side, and then linked.

    Unlike PTX, machine code loads in a driver that is older than NVRTC.
    """
    core, options = _core(), options_for(sources, architecture)
    parts = _on_all_cores(
        lambda x: core.Program(x, "c++", options).compile("cubin"), sources
    )
    if len(parts) == 1:
        return parts[0]
    return core.Linker(*parts, options=core.LinkerOptions(arch=architecture)).link("cubin")


def _with_a_context(index: int) -> None:
    """PyTorch leaves a new thread without one until it launches a kernel of its own."""
    if not int(_driver().cuCtxGetCurrent()[1] or 0):
        _core().Device(index).set_current()


def kernels(programs: Sequence[Sequence[str]], index: int) -> list[Kernel]:
    """The function `kernel` of each program's sources, for the current device."""
    architecture = "sm_{}{}".format(*torch.cuda.get_device_capability(index))
    keys = [(architecture, hashlib.sha256("".join(x).encode()).digest()) for x in programs]
    missing = {key: x for key, x in zip(keys, programs, strict=True) if key not in _loaded}
    _core()  # imported here, and not by several threads at once
    _with_a_context(index)
    codes = _on_all_cores(lambda x: machine_code(x, architecture), list(missing.values()))
    for key, code in zip(missing, codes, strict=True):
        _loaded.setdefault(key, code.get_kernel("kernel"))
    return [_loaded[key] for key in keys]


@functools.lru_cache(256)
def _stream(handle: int) -> Any:
    """PyTorch's 0 is the legacy stream. NVIDIA's bindings may read 0 as another."""
    return _core().Stream.from_handle(handle) if handle else _core().LEGACY_DEFAULT_STREAM


@functools.lru_cache(1024)
def _configuration(blocks: int, threads: int) -> Any:
    return _core().LaunchConfig(grid=blocks, block=threads)


def launch(kernel: Kernel, index: int, blocks: int, threads: int, *words: int) -> None:
    """On PyTorch's current stream of that device. Each argument takes 64 bits."""
    with torch.cuda.device(index):
        _with_a_context(index)
        stream = _stream(private.current_cuda_stream(index))
        _core().launch(stream, _configuration(blocks, threads), kernel, *words)
