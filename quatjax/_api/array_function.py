"""The way into every public array function: check, convert, compile, and store."""

import functools
import inspect
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

from quatjax._api.arguments import (
    Argument,
    as_array,
    broadcast_batches,
    checked_batch,
    require_option,
)
from quatjax._api.coordinates import host_rows, require_unrounded
from quatjax._api.masking import masked_tracks
from quatjax._backends import Array, Role, active, xp
from quatjax._backends.protocol import Options
from quatjax._numerics.components import mapped

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


class _Function:
    """A body, and the rules for its arguments."""

    def __init__(
        self,
        label: str,
        body: Callable[..., Any],
        rules: Mapping[str, Argument | Collection[object]],
    ) -> None:
        self.label, self._body, self._signature = label, body, inspect.signature(body)
        self.arguments = {k: x for k, x in rules.items() if isinstance(x, Argument)}
        self._choices = {k: x for k, x in rules.items() if not isinstance(x, Argument)}
        declared = self._signature.parameters.values()
        self.required = tuple(p.name for p in declared if p.default is p.empty)
        self._optional = {p.name for p in declared if p.default is None}

    def takes_complex(self, name: str) -> bool:
        return self.arguments[name].is_complex

    def converted(self, name: str, value: Any) -> Any:
        return as_array(self.label, name, value, is_complex=self.takes_complex(name))

    def bind(
        self, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> tuple[dict[str, Any], Options]:
        try:
            bound = self._signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{self.label}: {error}") from None
        given, options = {}, []
        for name, value in bound.items():
            if name in self._choices:
                require_option(self.label, name, value, self._choices[name])
            if name not in self.arguments:
                if not isinstance(value, Hashable):
                    raise TypeError(
                        f"{self.label}: `{name}` must be a plain option, got {value!r}"
                    )
                options.append((name, value, type(value)))
            elif value is not None or name not in self._optional:
                given[name] = value
        return given, tuple(options)

    def batches(self, arrays: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
        sizes: dict[str, Any] = {}
        return {
            name: checked_batch(self.label, name, x, self.arguments[name], sizes)
            for name, x in arrays.items()
        }

    def evaluate(self, arrays: Mapping[str, Array], options: Options) -> Any:
        padded = self._with_equal_ranks(arrays)
        lone = self._lone_elements(padded) if xp.needs_a_batch_axis() else []
        for name in lone:
            padded[name] = padded[name][None]
        result = self._masked(padded, {name: value for name, value, _ in options})
        return mapped(lambda x: x[0], result) if lone else result

    def _masked(self, arrays: Mapping[str, Array], options: Mapping[str, Any]) -> Any:
        """The body, masked for each element of the batch, or each track of a sequence."""
        layouts = {name: self.arguments[name].layout for name in arrays}
        are_tracks = "sequence" in layouts.values()
        kinds = ("sequence",) if are_tracks else ("batch", "single")
        names = sorted(arrays, key=lambda name: layouts[name] not in kinds)
        count = sum(layout in kinds for layout in layouts.values())
        if not count or hasattr(self._body, "masks_itself"):
            return self._body(**arrays, **options)

        def body(*xs: Array) -> Any:
            return self._body(**dict(zip(names, xs, strict=True)), **options)

        xs = [arrays[name] for name in names]
        ranks = [arrays[k].ndim - len(self.arguments[k].core) for k in names[:count]]
        rank = max(ranks)
        if are_tracks:
            return masked_tracks(body, xs[:count], rank - 1, xs[count:], keeps_time=True)
        elements = [
            xp.expand_dims(x, tuple(range(rank - own))) if own < rank else x
            for x, own in zip(xs, ranks, strict=False)
        ]
        return xp.masked(body, elements, rank, xs[count:])

    def _with_equal_ranks(self, arrays: Mapping[str, Array]) -> dict[str, Array]:
        """Check the shapes, and pad the batch axes so that no rank promotion is needed."""
        padded, checked = dict(arrays), self.batches(arrays)
        if len(checked) == 1:
            return padded
        batches = {
            name: batch
            for name, batch in checked.items()
            if self.arguments[name].layout in ("batch", "sequence")
        }
        rank = len(broadcast_batches(self.label, batches)) if len(batches) > 1 else 0
        for name, batch in batches.items():
            if len(batch) < rank:
                start = int(self.arguments[name].layout == "sequence")
                missing = range(start, start + rank - len(batch))
                padded[name] = xp.expand_dims(arrays[name], tuple(missing))
        return padded

    def _lone_elements(self, arrays: Mapping[str, Array]) -> list[str]:
        """The arguments that could have a batch, if the call is on one element alone."""
        rules = self.arguments
        names = [name for name in arrays if rules[name].layout != "single"]
        are_lone = (
            rules[k].layout == "batch" and arrays[k].ndim == len(rules[k].core)
            for k in names
        )
        return names if all(are_lone) else []


def array_function(
    label: str, role: Role = Role.VALUE, /, **rules: Argument | Collection[object]
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Make a function obey the conventions on types, batches and bad input.

    `rules` gives an `Argument` for each array and the allowed values for each option.
    On JAX the body is jitted, with all but the arrays static. It sees arrays of one float
    type, at least float32, whose batch axes have equal rank. `role` is the result's.
    It is masked as `masking.py` describes. In PyTorch it is fused, unless an argument is a
    set or a sequence.
    """

    def decorate(body: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        function = _Function(label, body, rules)
        arguments, names = function.arguments, function.required
        takes_only_arrays = all(name in arguments for name in names)
        is_per_element = all(x.is_per_element for x in arguments.values())

        def run(given: dict[str, Any], options: Options = (), dtype: Any = None) -> Any:
            dtype = xp.common_dtype(given.values()) if dtype is None else dtype
            working = xp.working_dtype(dtype)
            arrays = {
                name: xp.cast(function.converted(name, given[name]), working)
                for name in arguments
                if name in given
            }
            result = None
            if is_per_element:
                result = xp.fused(function, (), arrays | {k: x for k, x, _ in options})
            if result is None:
                result = function.evaluate(arrays, options)
            if dtype == working:
                return result
            return mapped(
                lambda x: xp.cast(x, dtype) if xp.kind(x.dtype) == "float" else x, result
            )

        def run_positional(*arrays: Array) -> Any:
            return run(dict(zip(names, arrays, strict=True)))

        run.__name__ = run_positional.__name__ = body.__name__

        @functools.cache
        def compiled(backend: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
            return backend.jit(run_positional), backend.jit(run, static_argnums=(1, 2))

        def call_generally(args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
            given, options = function.bind(args, kwargs)
            arrays = {name: function.converted(name, x) for name, x in given.items()}
            dtype = xp.common_dtype(given.values())
            places = {
                k: (host_rows(given[k], x), arguments[k].place) for k, x in arrays.items()
            }
            require_unrounded(label, dtype, places)
            arrays = xp.gathered(label, arrays, xp.working_dtype(dtype))
            return compiled(active())[1](arrays, options, dtype)

        @functools.wraps(body)
        def public(*args: Any, **kwargs: Any) -> Any:
            # A call that needs no conversion goes straight to its compiled code.
            backend = active()
            result = backend.fused(function, args, kwargs) if is_per_element else None
            if result is not None:
                return result
            is_plain = takes_only_arrays and not kwargs and len(args) == len(names)
            if is_plain and backend.are_ready(args):
                result = compiled(backend)[0](*map(backend.barrier, args))
            else:
                result = call_generally(args, kwargs)
            if isinstance(result, tuple):
                return mapped(lambda x: backend.barrier(x, role), result)
            return backend.barrier(result, role)

        vars(public)["per_element"] = function if is_per_element else None
        return public

    return decorate
