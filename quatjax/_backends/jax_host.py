"""Maps evaluated in float64 on NumPy arrays, whatever JAX's mode and inside any trace."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

_CHUNK = 1024


@functools.cache
def _compiled(function: Callable[..., Any], cores: tuple[tuple[int, ...], ...]) -> Any:
    specs = (jax.ShapeDtypeStruct((_CHUNK, *core), np.float64) for core in cores)
    return jax.jit(function).lower(*specs).compile()


def in_float64(function: Callable[..., Any], *rows: NDArray[np.float64]) -> Any:
    """A row-wise JAX function of NumPy arrays.

    It runs in chunks of one size, so that it is compiled once for all lengths.
    """
    count = len(rows[0])
    chunks = []
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        compiled = _compiled(function, tuple(x.shape[1:] for x in rows))
        for start in range(0, max(count, 1), _CHUNK):
            pieces = [np.asarray(x[start : start + _CHUNK], np.float64) for x in rows]
            if len(pieces[0]) < _CHUNK:
                pieces = [np.resize(x, (_CHUNK, *x.shape[1:])) for x in pieces]
            chunks.append(compiled(*pieces))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)
