"""The way into every public array function: check, convert, compile, and store."""

import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, ParamSpec, TypeVar

from quatjax._backends import Array, Role, active, xp
from quatjax._ground.components import mapped
from quatjax._ground.coordinates import warn_if_narrowed
from quatjax._ground.inputs import (
    Argument,
    as_array,
    broadcast_batches,
    checked_batch,
    require_option,
)

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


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
