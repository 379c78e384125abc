"""The per-element parts of a function of sets, each of which PyTorch runs as one loop."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, get_args

from quatjax._api.arguments import SCALAR, Argument, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import xp
from quatjax._backends.vector import Vector

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def split_set(x: ArrayLike) -> Vector:
    """`split`, but where calls are fused the vector stays whole, for `per_element`."""
    return xp.vector_type.kept_whole(x) if xp.fuses(xp.asarray(x)) else split(x)


def _is_whole(x: Any) -> bool:
    return isinstance(x, Vector) and x.whole is not None


def _as_array(x: Any) -> Any:
    return x.whole if _is_whole(x) else join(x) if isinstance(x, Vector) else x


def per_element(kernel: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Given a whole vector, the kernel is one fused call, whose vectors are whole again.

    Otherwise it runs as it is, so it costs nothing in JAX or on plain operators. Its
    annotations say what it takes and gives: `Vector`s and scalars of one batch rank, with
    keywords for options, and a `Vector`, an array or a tuple of those.
    """
    signature = inspect.signature(kernel)
    kinds = {
        name: x.annotation
        for name, x in signature.parameters.items()
        if x.kind is not x.KEYWORD_ONLY
    }
    results = get_args(signature.return_annotation)

    def converted(convert: Callable[[Any], Any], found: Any) -> Any:
        if not results:
            return convert(found) if signature.return_annotation is Vector else found
        pairs = zip(found, results, strict=True)
        return tuple(convert(x) if kind is Vector else x for x, kind in pairs)

    @functools.wraps(kernel)
    def on_arrays(**given: Any) -> Any:
        run: Callable[..., Any] = kernel
        parts = {k: split(x) if kinds.get(k) is Vector else x for k, x in given.items()}
        return converted(join, run(**parts))

    rules = {k: Argument((k,)) if kind is Vector else SCALAR for k, kind in kinds.items()}
    loop: Callable[..., Any] = array_function(kernel.__name__, **rules)(on_arrays)

    @functools.wraps(kernel)
    def call(*args: Any, **options: Any) -> Any:
        if not any(map(_is_whole, args)):
            return kernel(*args, **options)
        return converted(xp.vector_type.kept_whole, loop(*map(_as_array, args), **options))

    return call
