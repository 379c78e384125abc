"""The way from a call of a fused function to a trace that fits it."""

import functools
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from quatjax._backends.torch import eager, private
from quatjax.torch._calls import tracer_here
from quatjax.torch._fuse import signature
from quatjax.torch._fuse.closure import Closure, closures, key_of
from quatjax.torch._fuse.trace import Trace
from quatjax.torch._fuse.tracer import Tracer

_MOST_KEYS, _MOST_STATES = 128, 4
_MANY_LOOPS = 16
Found = tuple[Trace, list[Tensor]]
"""With the tensors that it closes over at present: its inputs, and then the pinned."""


class _Table:
    """For each key a few traces, which differ in the state that the function has read."""

    def __init__(self) -> None:
        self._rows: dict[Any, tuple[tuple[Closure, Trace], ...]] = {}
        self.is_new = True

    def has(self, key: Any) -> bool:
        return key in self._rows

    def find(self, key: Any, roots: Sequence[Any]) -> Found | None:
        for closure, trace in self._rows.get(key, ()):
            if (closed_over := closure.tensors_now(roots)) is not None:
                return trace, closed_over
        return None

    def add(self, key: Any, closure: Closure | None, trace: Trace) -> None:
        if closure:
            self._rows[key] = ((closure, trace), *self._rows.pop(key, ()))[:_MOST_STATES]
            for old in list(self._rows)[:-_MOST_KEYS]:
                self._rows.pop(old, None)


_by_code = _Table()
"""For functions that are defined anew, as in each `forward` of a module."""


class Traces:
    """Those of one function."""

    def __init__(self, label: str, text: str, function: Callable[..., Any]) -> None:
        self.label, self.text, self.function = label, text, function
        self._tables: dict[int | None, _Table] = {}
        """For a method, by the `id` of its `self`."""
        self._names: tuple[str, ...] = ()
        self._for_new_state: set[int] = set()
        """The hashes of the formulas that a change of closed-over state has led to."""

    def _call(self, owner: Sequence[Any], args: Sequence[Any], options: Any) -> Any:
        """`owner` is empty, or holds a method's `self`."""
        if private.is_jit_tracing():  # it would warn of each check on a shape
            with warnings.catch_warnings(action="ignore", category=private.TracerWarning):
                return self._run(owner, args, options)
        return self._run(owner, args, options)

    call: Callable[..., Any] = torch.compiler.disable(_call)
    """Dynamo comes here only after it has failed to read the function."""

    def _run(self, owner: Sequence[Any], args: Sequence[Any], options: Any) -> Any:
        if not self._names:
            self._names = signature.names_of(self.function, len(args), len(owner))
        roots, tensors = (self.function, options, *owner), args
        if (form := self._form(args)) and form.dtype:
            trace, closed_over = self._found(roots, form)
        else:
            tensors, trace, closed_over = self._converted(roots, args)
        inputs = [*tensors, *trace.inputs_from(closed_over)] if closed_over else tensors
        if outer := tracer_here.get():
            return trace.run_inside(outer, inputs)
        return trace.run(inputs)

    def _form(self, args: Sequence[Any]) -> signature.Form | None:
        """None unless they are real tensors on one device."""
        forms = [(x.shape, x.dtype, x.device) for x in args if isinstance(x, Tensor)]
        if len(forms) < len(args):
            return None
        find = signature.form_of
        # A tracer's sizes may be symbols, which no cache can hold.
        return (find.__wrapped__ if private.is_intercepted() else find)(
            self.label, self.text, self._names, *forms
        )

    def _converted(
        self, roots: Sequence[Any], args: Sequence[Any], beside: Sequence[Tensor] = ()
    ) -> tuple[list[Tensor], Trace, list[Tensor]]:
        tensors = signature.as_tensors(self.label, self._names, args, beside)
        form: Any = self._form(tensors)
        dtype = eager.common_dtype([*args, *beside])
        trace, closed_over = self._found(roots, form._replace(dtype=dtype))
        has_floats = any(x.is_floating_point() for x in eager.tensors_in(args))
        inputs = closed_over[: trace.closed_over_count]
        if inputs and not (has_floats or beside):  # then those give the type
            return self._converted(roots, args, inputs)
        return tensors, trace, closed_over

    def _table(self, owner: Sequence[Any]) -> _Table:
        name = id(owner[0]) if owner else None
        if (table := self._tables.get(name)) is None:
            try:
                if owner:
                    weakref.finalize(owner[0], self._tables.pop, name, None)
            except TypeError:  # its end cannot be seen, so nothing is kept for it
                return _Table()
            table = self._tables[name] = _Table()
        return table

    def _found(self, roots: Sequence[Any], form: signature.Form) -> Found:
        if private.is_jit_tracing():  # it would note each look at a shape
            with private.isolated():
                return self._found(roots, form)
        table, options = self._table(roots[2:]), roots[1]
        key = form, torch.get_default_dtype(), key_of(options) if options else None
        if found := table.find(key, roots):
            return found
        code = getattr(self.function, "__code__", None)
        shared_key = code, self.label, len(roots), form, key[1]
        is_new, table.is_new = table.is_new, False
        if (found := _by_code.find(shared_key, roots)) and is_new:
            return found  # it may never be called again, so its closure can wait
        with private.isolated():
            trace, tensors = found or self._new(roots, form)
            own, shared = closures(roots, tensors, trace.closed_over_count)
        if table.has(key):
            self._note_new_state(trace)
        table.add(key, own, trace)
        if not found:
            _by_code.add(shared_key, shared, trace)
        return trace, tensors

    def _note_new_state(self, trace: Trace) -> None:
        if len(self._for_new_state) < _MANY_LOOPS:
            self._for_new_state.add(hash(trace.formula))
            if len(self._for_new_state) == _MANY_LOOPS:
                warnings.warn(
                    f"{self.label}: something that it closes over keeps changing, and each "
                    "change compiles a new loop; pass that as an argument",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def _new(self, roots: Sequence[Any], form: signature.Form) -> Found:
        function, options, *owner = roots
        on_elements = functools.partial(function, *owner, **options)
        working, failures = eager.working_dtype(form.dtype), []
        for dtypes in signature.stand_in_types(form, working):
            tracer = Tracer(self.label, working)
            try:
                trace = Trace(tracer, on_elements, form._replace(dtypes=dtypes))
                return trace, tracer.closed_over + tracer.pinned
            except (RuntimeError, IndexError, TypeError) as error:  # perhaps for an integer
                failures.append(error)
        raise failures[0]
