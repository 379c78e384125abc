"""The checks, conversions and compilation that every public array function shares."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeAlias, TypeVar

import numpy as np

from quatjax._backends import Array, Role, active, xp
from quatjax._ground.components import mapped
from quatjax._ground.coordinates import warn_if_narrowed

if TYPE_CHECKING:
    import jax

    DTypeLike: TypeAlias = jax.typing.DTypeLike
    ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence[Any]
else:
    DTypeLike = Any
    ArrayLike = Array | np.ndarray | float | Sequence[Any]
Shape: TypeAlias = int | Sequence[int]
Frame: TypeAlias = Literal["body", "spatial"]

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Argument:
    """What an array argument must look like.

    `core` is the shape of one element; a letter in it is a size that all arguments
    must agree on, and a tuple is a choice of sizes. The other axes are, by `layout`:
    a batch; a sequence of length N and then a batch; the function's own business; or
    absent. `place` indexes the position in an element, if it holds one.
    """

    core: tuple[int | str | tuple[int, ...], ...]
    layout: Literal["batch", "sequence", "free", "single"] = "batch"
    is_complex: bool = False
    place: Any = dataclasses.field(default=None, compare=False)

    @functools.cached_property
    def is_fixed(self) -> bool:
        return all(isinstance(size, int) for size in self.core)

    def __str__(self) -> str:
        lead = {"sequence": ["N", "..."], "single": []}.get(self.layout, ["..."])
        sizes = [
            " or ".join(map(str, size)) if isinstance(size, tuple) else str(size)
            for size in self.core
        ]
        return f"({', '.join(lead + sizes)})"


SCALAR = Argument(())
VECTOR = Argument((3,))
QUATERNION = Argument((4,))
TWIST = Argument((6,))
POINT = Argument((3,), place=np.s_[..., :])
POSE = Argument((7,), place=np.s_[..., 4:])
MATRIX = Argument((3, 3))
QUATERNION_SEQUENCE = Argument((4,), "sequence")
FREE_QUATERNION = Argument((4,), "free")
FREE_SCALAR = Argument((), "free")

FLAG = (False, True)
FRAME = ("body", "spatial")


def require_option(
    function: str, name: str, value: object, allowed: Collection[object]
) -> None:
    if not isinstance(value, Hashable) or value not in allowed:
        expected = " or ".join(map(repr, allowed))
        raise ValueError(f"{function}: `{name}` must be {expected}, got {value!r}")


def require_length(function: str, name: str, count: int, least: int) -> None:
    if count < least:
        raise ValueError(
            f"{function}: `{name}` must hold at least {least} elements, got {count}"
        )


def sequence_axis(function: str, axis: int, q: Array) -> int:
    """`axis` counted from the front; it may not be the axis of the components."""
    if not isinstance(axis, int | np.integer) or not (
        -q.ndim <= axis < q.ndim - 1 and axis != -1
    ):
        raise ValueError(
            f"{function}: `axis` must be an axis of `q` other than the last, got "
            f"{axis!r} for shape {tuple(q.shape)}"
        )
    return int(axis) % q.ndim


def batch_shape(function: str, shape: Shape) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if any(isinstance(n, float | str) or n is None or n < 0 for n in sizes):
        raise ValueError(f"{function}: `shape` must hold sizes from 0 up, got {shape}")
    return sizes


def as_array(function: str, name: str, value: Any, *, is_complex: bool = False) -> Any:
    """`value` as the framework's array or, if it is on the host, an unrounded NumPy one."""
    array = value
    if not xp.is_array(value):
        try:
            array = xp.from_nested(value)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{function}: `{name}` must be an array of numbers, got a "
                f"{type(value).__name__} that is not one"
            ) from error
    kind = xp.kind(array.dtype)
    if kind is None or (kind == "complex" and not is_complex):
        raise TypeError(
            f"{function}: `{name}` must hold real numbers, got "
            f"{type(value).__name__} of type {array.dtype}"
        )
    return array


def checked_batch(
    function: str, name: str, x: Any, argument: Argument, sizes: dict[str, Any]
) -> tuple[Any, ...]:
    """The batch shape of `x`. Its named sizes are held against, and put in, `sizes`."""
    shape, core = tuple(x.shape), argument.core
    if argument.layout == "batch" and argument.is_fixed:  # the usual case, quickly
        spare = len(shape) - len(core)
        if spare >= 0 and shape[spare:] == core:
            return shape[:spare]
    lead = ("N",) if argument.layout == "sequence" else ()
    spare = x.ndim - len(lead) - len(argument.core)
    fits = spare == 0 if argument.layout == "single" else spare >= 0
    if fits:
        actual = x.shape[: len(lead)] + x.shape[len(lead) + spare :]
        for wanted, size in zip(lead + argument.core, actual, strict=True):
            if isinstance(wanted, str):
                wanted = sizes.setdefault(wanted, size)
            fits &= size in wanted if isinstance(wanted, tuple) else size == wanted
    if not fits:
        known = "".join(f" with {k} = {n}" for k, n in sizes.items() if k in f"{argument}")
        raise ValueError(
            f"{function}: `{name}` must have shape {argument}{known}, got {tuple(x.shape)}"
        )
    return tuple(x.shape[len(lead) : len(lead) + spare])


def _with_equal_ranks(
    function: str, arrays: dict[str, Array], arguments: Mapping[str, Argument]
) -> dict[str, Array]:
    """Check the shapes, and pad the batch axes so that no rank promotion is needed."""
    sizes: dict[str, Any] = {}
    batches = {}
    for name, x in arrays.items():
        batch = checked_batch(function, name, x, arguments[name], sizes)
        if arguments[name].layout in ("batch", "sequence"):
            batches[name] = batch
    if len(batches) < 2:
        return arrays
    rank = len(broadcast_batches(function, batches))
    padded = dict(arrays)
    for name, batch in batches.items():
        if len(batch) < rank:
            start = int(arguments[name].layout == "sequence")
            missing = range(start, start + rank - len(batch))
            padded[name] = xp.expand_dims(arrays[name], tuple(missing))
    return padded


def _lone_elements(arrays: dict[str, Array], rules: Mapping[str, Argument]) -> list[str]:
    """The arguments that could have a batch, if the call is on one element alone."""
    names = [name for name in arrays if rules[name].layout != "single"]
    are_lone = (
        rules[k].layout == "batch" and arrays[k].ndim == len(rules[k].core) for k in names
    )
    return names if all(are_lone) else []


def broadcast_batches(
    function: str, batches: Mapping[str, tuple[Any, ...]]
) -> tuple[int, ...]:
    try:
        return tuple(xp.broadcast_shapes(*batches.values()))
    except ValueError:
        got = ", ".join(f"`{name}` {batch}" for name, batch in batches.items())
        raise ValueError(
            f"{function}: the batch shapes must broadcast, got {got}"
        ) from None


def array_function(
    label: str, role: Role = Role.VALUE, /, **rules: Argument | Collection[object]
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Make a function obey the conventions on types, batches and bad input.

    `rules` gives an `Argument` for each array and the allowed values for each option.
    On JAX the body is jitted, with all but the arrays static. It sees arrays of one float
    type, at least float32, whose batch axes have equal rank. `role` is the result's.
    """
    arguments = {k: rule for k, rule in rules.items() if isinstance(rule, Argument)}
    choices = {k: rule for k, rule in rules.items() if not isinstance(rule, Argument)}

    def decorate(body: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        signature = inspect.signature(body)
        declared = signature.parameters.values()
        names = tuple(p.name for p in declared if p.default is p.empty)
        optional = {p.name for p in declared if p.default is None}
        takes_only_arrays = all(name in arguments for name in names)

        def run(given: dict[str, Any], options: Any = (), dtype: Any = None) -> Any:
            dtype = xp.common_dtype(given.values()) if dtype is None else dtype
            working = xp.working_dtype(dtype)
            arrays = {
                name: xp.cast(convert(name, given[name]), working)
                for name in arguments
                if name in given
            }
            arrays = _with_equal_ranks(label, arrays, arguments)
            call: Callable[..., Any] = body
            lone = _lone_elements(arrays, arguments) if xp.needs_a_batch_axis() else []
            arrays |= {name: arrays[name][None] for name in lone}
            result = call(**arrays, **{name: value for name, value, _ in options})
            if lone:
                result = mapped(lambda x: x[0], result)
            if dtype == working:
                return result
            return mapped(
                lambda x: xp.cast(x, dtype) if xp.kind(x.dtype) == "float" else x, result
            )

        def run_positional(*arrays: Array) -> Any:
            return run(dict(zip(names, arrays, strict=True)))

        def convert(name: str, value: Any) -> Any:
            return as_array(label, name, value, is_complex=arguments[name].is_complex)

        run.__name__ = run_positional.__name__ = body.__name__

        @functools.cache
        def compiled(backend: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
            return backend.jit(run_positional), backend.jit(run, static_argnums=(1, 2))

        def call_generally(*args: Any, **kwargs: Any) -> Any:
            try:
                bound = signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise TypeError(f"{label}: {error}") from None
            given, options = {}, []
            for name, value in bound.items():
                if name in choices:
                    require_option(label, name, value, choices[name])
                if name not in arguments:
                    if not isinstance(value, Hashable):
                        raise TypeError(
                            f"{label}: `{name}` must be a plain option, got {value!r}"
                        )
                    options.append((name, value, type(value)))
                elif value is not None or name not in optional:
                    given[name] = value
            arrays = {name: convert(name, value) for name, value in given.items()}
            dtype = xp.common_dtype(given.values())
            warn_if_narrowed(
                label, dtype, {k: (x, arguments[k].place) for k, x in arrays.items()}
            )
            arrays = xp.gathered(label, arrays, xp.working_dtype(dtype))
            return compiled(active())[1](arrays, tuple(options), dtype)

        @functools.wraps(body)
        def public(*args: Any, **kwargs: Any) -> Any:
            # The usual call goes straight to the compiled function.
            backend = active()
            is_plain = takes_only_arrays and not kwargs and len(args) == len(names)
            if is_plain and backend.are_ready(args):
                result = compiled(backend)[0](*map(backend.stored, args))
            else:
                result = call_generally(*args, **kwargs)
            if isinstance(result, tuple):
                return mapped(lambda x: backend.stored(x, role), result)
            return backend.stored(result, role)

        return public

    return decorate
