"""A user's function in 32-bit or 64-bit mode, whichever mode the user's program is in.

JAX remembers its typed copy of a NumPy array for as long as a traced program holds that
copy, and hands it out in the other mode too. The types in a program then disagree. So no
copy may live across a change of mode: only `jax.clear_caches` frees them, and a program
that is compiled ahead of time holds none.
"""

import contextlib
import gc
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_copy(x: Any) -> bool:
    """Whether JAX would hand this array out again, for it refers weakly to those."""
    # The class is private; the tests of NumPy constants notice a change.
    return type(x).__name__ == "TypedNdArray" and weakref.getweakrefcount(x) > 0


def is_narrowed_copy(x: Any) -> bool:
    """Any other is a view of the user's array, to which JAX refers weakly too."""
    is_narrow = is_copy(x) and x.real.dtype.itemsize == 4
    return is_narrow and x.base is not None and not weakref.getweakrefcount(x.base)


def _copies_exist(wide: bool) -> bool:
    kinds = [k for k in np.ndarray.__subclasses__() if k.__name__ == "TypedNdArray"]
    return any(
        is_copy(x) and x.real.dtype.itemsize == (8 if wide else 4)
        for x in (gc.get_referrers(*kinds) if kinds else ())
    )


def release_copies(wide: bool) -> bool:
    """Whether there were any. If so, the user's jitted functions will compile again."""
    if not _copies_exist(wide):
        return False
    gc.collect()
    if _copies_exist(wide):
        jax.clear_caches()
        gc.collect()
    return True


class InMode:
    """Calls `function` with `jax_enable_x64` set to `wide`, compiled or op by op."""

    def __init__(self, function: Callable[..., Any], wide: bool, jit: bool = True) -> None:
        self._function, self._wide, self._jit = function, wide, jit
        self._usual = jax.jit(function) if jit else function
        self._programs: dict[Hashable, Callable[..., Any]] = {}
        self._may_hold_copies = True

    @contextlib.contextmanager
    def _switched(self) -> Iterator[None]:
        found = self._may_hold_copies and release_copies(not self._wide)
        try:
            with jax.enable_x64(self._wide):
                yield
        finally:
            found |= self._may_hold_copies and release_copies(self._wide)
            # The search walks the whole heap, too much for each call op by op.
            self._may_hold_copies = found or self._jit

    def __call__(self, *args: Any) -> Any:
        with jax.enable_x64(self._wide):
            args = jax.tree.map(jnp.asarray, args)
        if self._wide == jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return self._usual(*args)
        if not self._jit:
            with self._switched():
                return self._function(*args)
        leaves, structure = jax.tree.flatten(args)
        key = structure, *((x.shape, x.dtype, x.weak_type, x.sharding) for x in leaves)
        if key not in self._programs:
            with self._switched():
                # A new function, so that JAX's caches drop its trace at once.
                program = jax.jit(lambda *xs: self._function(*xs)).lower(*args).compile()
            self._programs[key] = program
        with jax.enable_x64(self._wide):
            return self._programs[key](*args)
