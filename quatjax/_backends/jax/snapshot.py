"""A user's function as it is now, for a solver that compiles it later, and often."""

import contextlib
import functools
import gc
import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jax.extend.linear_util import WrappedFun

from quatjax._backends.jax.jaxprs import fingerprint
from quatjax._backends.jax.precision import is_copy, is_narrowed_copy, release_copies

_structures: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _contents(x: Any) -> bytes:
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            x = jax.random.key_data(x)
    return hashlib.sha256(np.asarray(x).tobytes()).digest()


def _without_rules(parameters: dict[str, Any]) -> Hashable:
    """A custom derivative rule is a new object in each trace, and cannot be compared."""
    return tuple(
        (name, _structure(x))
        for name, x in parameters.items()
        if not isinstance(x, WrappedFun) and name != "out_trees"
    )


def _structure(x: Any) -> Hashable:
    """Of a parameter, with the programs in it by what they compute."""
    if isinstance(x, tuple | list):
        return tuple(map(_structure, x))
    if not hasattr(x, "eqns"):
        return x if isinstance(x, Hashable) else object()
    if x not in _structures:
        lines = fingerprint(getattr(x, "jaxpr", x), _without_rules)
        _structures[x] = _token((lines, *map(_contents, getattr(x, "consts", ()))))
    return _structures[x]


@functools.lru_cache(4096)
def _token(_key: Hashable) -> object:
    """The same for equal keys, and quick to compare."""
    return object()


def _with_arrays(replaced: Callable[[Any], Any], x: Any) -> Any:
    """A program or a part of one, with its NumPy arrays replaced; itself if it has none."""
    again = functools.partial(_with_arrays, replaced)
    if isinstance(x, Literal):
        is_array = is_copy(x.val) and not jax.typeof(x.val).weak_type
        return Literal(replaced(x.val), x.aval) if is_array else x
    if isinstance(x, tuple | list):
        items = list(map(again, x))
        is_same = all(a is b for a, b in zip(items, x, strict=True))
        return x if is_same else getattr(x, "_make", type(x))(items)
    if hasattr(x, "primitive"):
        old = x.invars, list(x.params.values())
        if (new := again(old)) is old:
            return x
        return x.replace(invars=new[0], params=dict(zip(x.params, new[1], strict=True)))
    if not hasattr(x, "eqns"):
        return x
    lines, constants = again(x.eqns), getattr(x, "consts", None)
    if lines is x.eqns and not constants:
        return x
    jaxpr = getattr(x, "jaxpr", x).replace(eqns=lines)
    if constants is None:
        return jaxpr
    return ClosedJaxpr(
        jaxpr, [y if isinstance(y, jax.Array) else replaced(y) for y in constants]
    )


def traced(
    function: Callable[..., Any], specs: Any, met: Callable[[Any], None] = lambda _: None
) -> Any:
    """With its own copy of each NumPy array that it `met`, which the user may change."""

    def copied(x: Any) -> Any:
        met(x)
        return np.array(x)

    with jax.default_matmul_precision("highest"):  # a GPU's default, TF32, is too rough
        program = jax.make_jaxpr(lambda *xs: function(*xs))(*specs)
    return _with_arrays(copied, program)


def _traced_wide(function: Callable[..., Any], specs: Any) -> tuple[Any, bool]:
    """In 64-bit mode, from a program in 32-bit mode; and whether a copy outlives that."""
    copies = []

    def met(x: Any) -> None:
        if is_narrowed_copy(x):
            raise TypeError("a NumPy array has been rounded to 32 bits")
        if is_copy(x) and x.real.dtype.itemsize == 8:
            copies.append(weakref.ref(x))

    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        program = traced(function, specs, met)
    if any(x() is not None for x in copies):
        gc.collect()
    return program, any(x() is not None for x in copies)


@functools.lru_cache(64)
def _remembered(_owner: Hashable) -> dict[Hashable, Any]:
    return {}


def traced_in_64_bits(
    owner: Hashable, function: Callable[..., Any], specs: Any, narrow_specs: Any
) -> Any:
    """In either mode. `owner` stands for the function from call to call.

    If JAX's copy of an array is in the way, as `precision.py` explains, its caches must go.
    That is not done again for as long as the function stays the same in 32 bits.
    """
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        with jax.numpy_dtype_promotion("standard"):
            return traced(function, specs)
    if not (remembered := _remembered(owner)):
        with contextlib.suppress(TypeError, ValueError):
            program, has_left_copies = _traced_wide(function, specs)
            if not has_left_copies:
                return program
        release_copies(wide=True)
    if (key := _structure(traced(function, narrow_specs))) not in remembered:
        release_copies(wide=False)
        try:
            program, _ = _traced_wide(function, specs)
        except (TypeError, ValueError) as error:
            error.add_note(
                "If this function holds a NumPy array that the enclosing trace has already "
                "used in 32-bit mode, give it a copy of its own, or a JAX array."
            )
            raise
        release_copies(wide=True)
        remembered.clear()
        remembered[key] = program
    return remembered[key]


class Snapshot:
    """A function's programs in one or two precisions. Its first array chooses between them.

    It equals another of the same `owner` whose first program computes the same.
    """

    def __init__(self, owner: Hashable, programs: Sequence[Any]) -> None:
        self._programs = {x.in_avals[0].dtype: x for x in programs}
        self._key = owner, _structure(programs[0])

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        program = self._programs[leaves[0].dtype]
        arrays = (
            jnp.asarray(x, y.dtype) for x, y in zip(leaves, program.in_avals, strict=True)
        )
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, *arrays)[0]
