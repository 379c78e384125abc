"""Compiles LLVM's text for this processor, in memory. Nothing else imports llvmlite."""

import functools
import itertools
import os
import threading
from collections.abc import Callable
from typing import Any

_OLDEST = (0, 45)  # as in pyproject.toml; older ones have another syntax for pointers
# Beyond this, allocating registers with care takes seconds, and most values spill anyway.
_MOST_LINES = 2_500
_names = itertools.count()
# A fork waits for a compilation to end, or the child would find llvmlite locked for ever.
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class _Engine:
    def __init__(self) -> None:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
        self.vector_bytes = 64 if "+avx512f" in features else 32
        self._llvm, self._triple = llvm, llvm.get_process_triple()
        target, cpu = llvm.Target.from_triple(self._triple), llvm.get_host_cpu_name()
        self._quick, self._thorough = (
            target.create_target_machine(cpu, features, opt=level, jit=True)
            for level in (0, 2)
        )
        self._linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._thorough)

    def address(self, name: str, text: str) -> int:
        machine = self._quick if text.count("\n") > _MOST_LINES else self._thorough
        # Only the code generator runs. A context of its own frees all but the machine code.
        with (
            self._llvm.create_context() as context,
            self._llvm.parse_assembly(text, context) as module,
        ):
            module.triple, module.data_layout = self._triple, str(machine.target_data)
            code = machine.emit_object(module)
        self._linker.add_object_file(self._llvm.ObjectFileRef.from_data(code))
        self._linker.finalize_object()
        return int(self._linker.get_function_address(name))


@functools.cache
def _engine() -> Any:
    """The engine, or why there can be none."""
    try:
        import llvmlite

        version = tuple(map(int, llvmlite.__version__.split(".")[:2]))
        if version < _OLDEST:
            oldest = ".".join(map(str, _OLDEST))
            return f"llvmlite is {llvmlite.__version__}, and {oldest} or later is needed"
        return _Engine()
    except ImportError:
        return "llvmlite is not installed; the extra quatjax[torch] brings it"
    except (OSError, RuntimeError, ValueError) as error:
        return f"llvmlite cannot compile here: {error}"


def obstacle() -> str | None:
    with _lock:
        return _engine() if isinstance(_engine(), str) else None


def lanes(itemsize: int) -> int:
    """How many floats a vector holds."""
    return int(_engine().vector_bytes) // itemsize


def compiled(printer: Callable[[str], str]) -> int:
    """The address of a function, whose text `printer` gives for any name. It is kept."""
    with _lock:
        name = f"quatjax{next(_names)}"
        return int(_engine().address(name, printer(name)))
