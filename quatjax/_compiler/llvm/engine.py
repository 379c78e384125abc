"""Compiles LLVM's text for this processor, in memory. Nothing else imports llvmlite."""

import dataclasses
import functools
import os
import threading
import weakref
from collections.abc import Iterable
from typing import Any

_OLDEST = (0, 45)  # as in pyproject.toml; older ones have another syntax for pointers
# A fork waits for a compilation to end, or the child would find llvmlite locked for ever.
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """Machine code. Once this is dropped, the next compilation frees it."""

    addresses: dict[str, int]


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
        self._machine = functools.partial(
            llvm.Target.from_triple(self._triple).create_target_machine,
            llvm.get_host_cpu_name(),
            features,
            jit=True,
        )
        self._quick, self._thorough = self._machine(opt=0), self._machine(opt=1)
        self._linkers: dict[weakref.ref[Code], Any] = {}

    def compiled(self, text: str, names: Iterable[str], is_hurried: bool) -> Code:
        # Not in a finalizer, which could hold llvmlite's lock during a fork.
        for dropped in [x for x in self._linkers if x() is None]:
            self._linkers.pop(dropped).close()
        llvm, machine = self._llvm, self._quick if is_hurried else self._thorough
        # Only the code generator runs. A context of its own frees all but the machine code.
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = self._triple, str(machine.target_data)
            machine_code = machine.emit_object(module)
        # A linker frees only all that it holds, so each module has its own.
        linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._machine(opt=0))
        linker.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        linker.finalize_object()
        code = Code({x: linker.get_function_address(x) for x in names})
        self._linkers[weakref.ref(code)] = linker
        return code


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


def compiled(text: str, names: Iterable[str], *, is_hurried: bool = False) -> Code:
    """The functions of these names in a module. Hurried code is slower, but sooner made."""
    with _lock:
        code: Code = _engine().compiled(text, names, is_hurried)
        return code
