"""Between JAX and NumPy: maps in float64 in any mode, and callbacks from a trace."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

CHUNK = 1024


def widened(tree: Any) -> Any:
    """With NumPy arrays, whose floats and signed integers have 64 bits."""

    def wide(x: Any) -> Any:
        if jnp.issubdtype(x.dtype, jnp.floating):
            return np.asarray(x, np.float64)
        return np.asarray(x, np.int64 if x.dtype.kind == "i" else None)

    return jax.tree.map(wide, tree)


def _host() -> Any:
    """An accelerator may be busy with the very program that waits for a callback."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `jax_platforms` leaves the CPU out
        return None


@functools.lru_cache(256)
def _compiled(function: Callable[..., Any], structure: Any, specs: tuple[Any, ...]) -> Any:
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        return (
            jax.jit(lambda *xs: function(*structure.unflatten(xs))).lower(*specs).compile()
        )


@contextlib.contextmanager
def on_host_in_64_bits() -> Iterator[None]:
    """JAX's arrays are then known, float64 and on the CPU, inside any trace or callback."""
    with jax.default_device(_host()), jax.enable_x64(True), jax.core.eval_context():
        yield


def in_float64(
    function: Callable[..., Any], *rows: Any, size: int = CHUNK, whole: tuple[Any, ...] = ()
) -> Any:
    """`function(*whole, *rows)`, row-wise on pytrees of NumPy arrays, inside any trace.

    It runs in chunks of one `size`, so that it is compiled once for all lengths.
    """
    shared, leaves = jax.tree.leaves(widened(whole)), jax.tree.leaves(widened(rows))
    count, structure = len(leaves[0]), jax.tree.structure((*whole, *rows))
    specs = (
        *_specs(shared),
        *(jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype) for x in leaves),
    )
    chunks = []
    host = jax.default_device(_host())
    with host, jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        compiled = _compiled(function, structure, specs)
        with jax.enable_x64(True):
            for start in range(0, max(count, 1), size):
                pieces = [x[start : start + size] for x in leaves]
                if len(pieces[0]) < size:
                    pieces = [np.resize(x, (size, *x.shape[1:])) for x in pieces]
                chunks.append(compiled(*shared, *pieces))
            return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)


# A callback may run on a thread that `with jax.enable_x64()` does not reach, where JAX cuts
# its arguments and results to 32 bits. So 64-bit numbers travel as pairs of 32-bit words.
def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64)


def _as_words(x: Any) -> Any:
    if not _is_wide(x.dtype):
        return x
    if isinstance(x, np.ndarray):
        return np.ascontiguousarray(x[..., None]).view(np.uint32)
    return jax.lax.bitcast_convert_type(x, np.uint32)


def _from_words(words: Any, like: Any) -> Any:
    if not _is_wide(like.dtype):
        return words
    if isinstance(words, np.ndarray):
        return np.ascontiguousarray(words).view(like.dtype)[..., 0]
    return jax.lax.bitcast_convert_type(words, like.dtype)


def _specs(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def _received(words: Any, specs: Any) -> Any:
    return jax.tree.map(lambda x, s: _from_words(np.asarray(x), s), words, specs)


def tell_host(function: Callable[..., None], *args: Any) -> None:
    """`function(*args)` on NumPy arrays, as a callback for its side effects."""
    arrays = [jnp.asarray(x) for x in args]
    specs = _specs(arrays)
    jax.debug.callback(
        lambda words: function(*_received(words, specs)), jax.tree.map(_as_words, arrays)
    )


def through_host(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """`function(*args)` on NumPy arrays, as a callback whose results look `like` these.

    Arrays that are known go around JAX, and so keep their float64. A `ValueError` gives
    NaN, and zero in results that are not floats. The derivative is 0.
    """
    leaves, structure = jax.tree.flatten(args)
    traced = {k: x for k, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
    known = {k: np.array(x) for k, x in enumerate(leaves) if k not in traced}  # copies
    given_specs, specs = _specs(traced), _specs(like)
    wide = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def results(given: dict[int, Any]) -> Any:
        arrays = [np.asarray(x) for _, x in sorted((known | given).items())]
        try:
            found = function(*jax.tree.unflatten(structure, arrays))
        except ValueError:
            return jax.tree.map(
                lambda s: np.full(s.shape, np.nan if s.dtype.kind == "f" else 0, s.dtype),
                specs,
            )
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda x, s: np.asarray(x, s.dtype), found, specs)

    def call(words: dict[int, Any]) -> Any:
        with jax.enable_x64(wide):
            return jax.tree.map(_as_words, results(_received(words, given_specs)))

    found = jax.pure_callback(
        call,
        jax.eval_shape(functools.partial(jax.tree.map, _as_words), specs),
        jax.tree.map(_as_words, jax.lax.stop_gradient(traced)),
        vmap_method="sequential",
    )
    return jax.tree.map(_from_words, found, specs)


def through_host_with_no_derivative(
    name: str, function: Callable[..., Any], like: Any, *args: Any
) -> Any:
    """`through_host`, but a derivative is an error, where 0 would be wrong."""
    leaves, structure = jax.tree.flatten(args)
    traced = {k: x for k, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}

    @jax.custom_jvp
    def on_host(traced: dict[int, Any]) -> Any:
        arrays = [traced.get(k, x) for k, x in enumerate(leaves)]
        return through_host(function, like, *jax.tree.unflatten(structure, arrays))

    @on_host.defjvp
    def refuse(*_: Any) -> NoReturn:
        raise TypeError(
            f"{name} cannot be differentiated. Pass its arguments through "
            "`jax.lax.stop_gradient`"
        )

    return on_host(traced)
