"""A stand-in for an NVIDIA GPU. NVRTC, the linker and `cuda.core` are the real ones.

A small library takes the place of the driver. When a kernel's machine code is loaded, the
host's compiler builds its source, and a launch runs that for every thread's index. CPU
tensors are the device's memory, and a few functions of `torch.cuda` are replaced.
"""

import contextlib
import ctypes
import ctypes.util
import functools
import itertools
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import pytest

from processes import run

pytest.importorskip("torch")
pytest.importorskip("cuda.core")

import cuda.core
import torch

from quatjax._backends.torch.fusion import binding, launch, opaque, targets
from quatjax._backends.torch.fusion import cuda as target
from quatjax._backends.torch.fusion.cuda import device, first_use
from quatjax.torch._fuse import trace

_HERE, _WORD, _INT = Path(__file__).parent, ctypes.c_int64, ctypes.c_int
_ON_LAUNCH = ctypes.CFUNCTYPE(
    _INT, *[_WORD] * 3, _INT, _INT, ctypes.POINTER(ctypes.POINTER(_WORD))
)
_INVALID_VALUE, _INVALID_CONTEXT = 1, 201
_SANITISERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
_libraries = itertools.count()


def run_sanitised(code):
    """In a process of its own, where `on_the_host()` builds kernels with the sanitisers."""
    _require_no_real_driver()
    paths = [
        subprocess.check_output(["g++", f"-print-file-name={x}"], text=True).strip()
        for x in ("libasan.so", "libstdc++.so")
    ]
    start = (
        "import warnings, torch, kernel_cases\n"
        "from stand_in import on_the_host\n"
        "warnings.filterwarnings('error', 'quatjax')\n"
    )
    environment = os.environ | {
        "LD_PRELOAD": " ".join(paths),
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    return run(start + code, environment)


def _library(sources, *flags, mode=ctypes.RTLD_LOCAL):
    """The sources, built by the host's compiler."""
    environment = dict(os.environ)
    is_sanitised = "libasan" in environment.pop("LD_PRELOAD", "")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.cpp") for k in range(len(sources))]
        for path, source in zip(paths, sources, strict=True):
            path.write_text(source)
        built = f"{folder}/{next(_libraries)}.so"
        command = ["g++", "-std=c++17", "-shared", "-fPIC", "-ffp-contract=off", *flags]
        command += [*_SANITISERS * is_sanitised, *paths, "-o", built]
        subprocess.run(command, check=True, env=environment)
        return ctypes.CDLL(built, mode)


class Launch(NamedTuple):
    device: int
    stream: int
    blocks: int
    threads: int
    words: list[int]
    kernel: ctypes.CDLL


class Driver:
    def __init__(self):
        source = (_HERE / "stand_in_driver.cpp").read_text()
        self.library = _library(
            [source], "-O1", "-Wl,-soname,libcuda.so.1", mode=ctypes.RTLD_GLOBAL
        )
        self.library.current_context.restype = _WORD
        self._hook, self.gpu = _ON_LAUNCH(self._launch), None
        self.library.set_hook(self._hook)
        self.kernels = {}
        """By the address of their machine code, which serves as their handle."""

    def _launch(self, kernel, context, stream, blocks, threads, arguments):
        if not context:
            return _INVALID_CONTEXT
        if self.gpu.refuses_launches or not 0 < blocks < 2**31:
            return _INVALID_VALUE
        _, host = self.kernels[kernel]
        words = [arguments[k][0] for k in range(host.count_of_parameters())]
        self.gpu.launches.append(Launch(context - 1, stream, blocks, threads, words, host))
        if not self.gpu.is_capturing:
            self.run(self.gpu.launches[-1])
        return 0

    def run(self, launch):
        words = (_WORD * len(launch.words))(*launch.words)
        self.library.run(launch.kernel.thread, words, launch.blocks, launch.threads)


_driver = functools.cache(Driver)


class Gpu:
    """What a test can set, and what it can see."""

    def __init__(self, uses_nvrtc):
        self.driver, self._uses_nvrtc = _driver(), uses_nvrtc
        self.driver.gpu = self
        self.index, self.stream = 0, 0
        """The device that tensors are on, and PyTorch's current stream there."""
        self.is_capturing = self.refuses_launches = False
        self.launches, self.sources, self.architectures = [], [], []
        self._spoilt = lambda source: source

    def spoil(self, pattern, replacement):
        """In each source that is compiled from now on."""
        self._spoilt, device._loaded = functools.partial(re.sub, pattern, replacement), {}

    def machine_code(self, sources, architecture):
        *others, last = sources = list(map(self._spoilt, sources))
        self.sources.append(sources)
        self.architectures.append(architecture)
        if self._uses_nvrtc:
            code = _real_machine_code(sources, architecture)
        else:
            code = cuda.core.ObjectCode.from_cubin("".join(sources).encode())
        header = "-include", _HERE / "stand_in_kernel.h", "-w"
        host = _library([*others, last + "\nENTRY_POINTS"], *header)
        self.driver.kernels[ctypes.cast(code.code, ctypes.c_void_p).value] = code.code, host
        return code

    def exchange_device(self, index):
        """As PyTorch's: it binds no context if the device is current already."""
        before = max(self.driver.library.current_context() - 1, 0)
        if index != before:
            self.driver.library.set_context(_WORD(index + 1))
        return before

    @property
    def unloads(self):
        return _INT.in_dll(self.driver.library, "unloads").value

    @contextlib.contextmanager
    def capture(self):
        """It gives a function that replays the launches of this block."""
        start, graph, self.is_capturing = len(self.launches), [], True
        yield lambda: list(map(self.driver.run, graph))
        graph += self.launches[start:]
        self.is_capturing = False


_real_machine_code = device.machine_code
_has_a_real_driver = functools.cache(
    lambda: torch.cuda.is_available() or ctypes.util.find_library("cuda")
)
_kernels = {True: {}, False: {}}


def _require_no_real_driver():
    if _has_a_real_driver():
        pytest.skip("NVIDIA's own driver is installed; run `pytest -m gpu`")


def _forget():
    first_use.failures.clear()
    for cache in binding.binding_for, launch.launcher, opaque._launcher, trace._kept_plan:
        cache.cache_clear()


@contextlib.contextmanager
def stand_in(*, uses_nvrtc=True, is_fresh=False):
    """CPU tensors take the way of CUDA's. Each kernel is checked anew in each block."""
    _require_no_real_driver()
    gpu, fresh = Gpu(uses_nvrtc), ModuleType("cuda")  # for loops are kept by their target
    vars(fresh).update(vars(target))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(targets.TARGETS, "cpu", fresh)
        patch.setattr(opaque, "_programs", {})
        patch.setattr(device, "_loaded", {} if is_fresh else _kernels[uses_nvrtc])
        patch.setattr(device, "machine_code", gpu.machine_code)
        patch.setattr(device, "index_of", lambda _: gpu.index)
        patch.setattr(torch._C, "_cuda_getCurrentRawStream", lambda _: gpu.stream, False)
        for name in "_exchange_device", "_maybe_exchange_device":
            # Dynamo refuses one function under both names.
            patch.setattr(torch.cuda, name, functools.partial(gpu.exchange_device))
        patch.setattr(torch.cuda, "get_device_capability", lambda k: (9 - k, 0))
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: gpu.is_capturing)
        _forget()
        try:
            yield gpu
        finally:
            _forget()


on_the_host = functools.partial(stand_in, uses_nvrtc=False)
