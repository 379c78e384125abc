"""Runs a user's function on stand-ins for one element, and watches its operators."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from quatjax._api.arguments import broadcast_batches
from quatjax._backends import call_on
from quatjax._backends.protocol import Options, PerElement
from quatjax._backends.recorder.recording import Variant, recording_of
from quatjax._backends.recorder.structures import Element, elements_in, nested
from quatjax._backends.torch import private
from quatjax._backends.torch.fusion.launch import spec_of
from quatjax._compiler.ir import UnfusableError
from quatjax._compiler.layouts import Shape
from quatjax.torch._calls import tracer_here
from quatjax.torch._fuse import backend, composites, errors
from quatjax.torch._fuse.calls import Call, Callee, LibraryFunction
from quatjax.torch._fuse.graph import Operand
from quatjax.torch._fuse.memory import Memory, aten, kind_of
from quatjax.torch._fuse.operators import HANDLERS, tensors_among

_one_at_a_time = threading.RLock()  # PyTorch keeps some of its modes' state in globals

_READERS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "item", "__index__"}
_READERS |= {"__bool__", "__float__", "__int__", "is_nonzero", "equal", "allclose"}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_DERIVATIVES = {"requires_grad_", "backward", "grad", "register_hook"}
_LIKE = {f"{x}_like" for x in ("empty", "zeros", "ones", "full")}
_LIKE |= {f"new_{x}" for x in ("empty", "empty_strided", "zeros", "ones", "full")}
_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
"""Those that do not say so."""
_COMPLEX = {"view_as_real", "view_as_complex", "clone", "_to_copy"}


def _replaced(values: Any, replace: Callable[[Tensor], Tensor]) -> Any:
    """With each tensor replaced, in lists and dicts too."""
    if isinstance(values, Tensor):
        return replace(values)
    if type(values) in (list, tuple):
        return type(values)([_replaced(x, replace) for x in values])
    if type(values) is dict:
        return {k: _replaced(x, replace) for k, x in values.items()}
    return int(values) if isinstance(values, torch.SymInt) else values


class _Functions(TorchFunctionMode):
    """It sees a call as the user wrote it, before PyTorch looks at any tensor."""

    def __init__(self, tracer: "Tracer") -> None:
        self.tracer = tracer

    def __torch_function__(
        self, func: Any, _: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        tracer, name = self.tracer, getattr(func, "__name__", str(func))
        if tracer.is_at_work:
            return func(*args, **kwargs or {})
        if name in ("__get__", "__set__"):
            name = func.__self__.__name__
        args, kwargs = _replaced((args, kwargs or {}), tracer.stand_in)
        with tracer.naming(name):
            if name == "__getitem__":
                return self._item(*args)
            if name not in self._SPECIAL or not tracer.sees_traced(
                [*args, *kwargs.values()]
            ):
                return func(*args, **kwargs)
            return self._special(name, func, args, kwargs)

    _SPECIAL = frozenset(
        {"__repr__", "__format__", "data", "one_hot"}
        | _READERS
        | _CONSTRUCTORS
        | _DERIVATIVES
    )

    def _special(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        """Those that would read a stand-in's numbers, or pass the operators by."""
        if name in ("__repr__", "__format__"):
            return f"<traced tensor of shape {tuple(args[0].shape)}>"
        if name == "data" and len(args) == 1:
            return args[0].detach()
        if name == "one_hot" and (count := [*args, *kwargs.values(), -1][1]) > 0:
            return (args[0][..., None] == torch.arange(count)).long()
        if name in _DERIVATIVES:
            raise UnfusableError(errors.DIFFERENTIATES)
        if name not in _CONSTRUCTORS:
            raise UnfusableError(errors.READS_A_VALUE)
        if self.tracer.sees_traced(x for x in args if not isinstance(x, Tensor)):
            raise UnfusableError(
                "reads values, and drops their gradients; use `torch.stack`"
            )
        return func(*args, **kwargs)

    def _item(self, x: Tensor, index: Any) -> Any:
        """PyTorch would read a lone integer's value, so choose among all that it may be."""
        parts = list(index) if type(index) is tuple else [index]
        for k, part in enumerate(parts):
            if (
                self.tracer.sees_traced([part])
                and isinstance(part, Tensor)
                and not part.ndim
            ):
                if part.dtype == torch.bool:
                    raise UnfusableError(errors.SHAPE_FROM_VALUES)
                if k == 0:
                    rows = aten.index(x, [part])
                    return self._item(rows[None], (0, *parts[1:]))
                choices: list[Tensor] = []
                with contextlib.suppress(IndexError):
                    while True:
                        parts[k] = len(choices)
                        choices.append(self._item(x, tuple(parts)))
                return aten.index(torch.stack(choices), [part])
        return x[index]


class _Operators(private.DispatchMode):
    """It sees the operators that a call comes down to."""

    def __init__(self, tracer: "Tracer") -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.tracer, self.memory = tracer, tracer.memory

    def __torch_dispatch__(
        self, func: Any, _: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        tracer, name, kwargs = self.tracer, func.overloadpacket.__name__, kwargs or {}
        if name == "lift_fresh":  # a new tensor, from Python's or NumPy's numbers
            return self.memory.keep(args[0].cpu())
        if "device" in kwargs:
            kwargs = kwargs | {"device": torch.device("cpu"), "pin_memory": None}
        was_at_work, tracer.is_at_work = tracer.is_at_work, True
        try:
            args, kwargs = _replaced((args, kwargs), tracer.stand_in)
            with tracer.naming(name):
                return self._traced(func, name, args, kwargs)
        finally:
            tracer.is_at_work = was_at_work

    def _traced(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        memory, written = self.memory, private.written_by(func, args, kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags and "dropout" not in name:
            raise UnfusableError(errors.IS_RANDOM)
        is_view = func.is_view or name in _VIEWS or torch.Tag.inplace_view in func.tags
        if any(map(memory.is_input, written)) and not is_view:
            raise UnfusableError(errors.WRITES_AN_INPUT)
        tensors = tensors_among([*args, *kwargs.values()])
        if name in _LIKE or not any(map(memory.is_traced, tensors)):
            result = func(*args, **kwargs)
            if "empty" in name:  # or equal functions would have different numbers
                result.zero_()
            return _replaced(result, memory.keep)
        if private.is_in_an_autograd_function():
            raise UnfusableError(errors.HAS_ITS_OWN_BACKWARD)
        if any(x.requires_grad for x in tensors):
            raise UnfusableError(errors.DIFFERENTIATES)
        if name not in HANDLERS and name not in composites.COMPOSITES:
            with self:
                if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        if name == "detach":
            return memory.detached(args[0])
        if is_view:
            return self._view(func, *args, **kwargs)
        if name not in _COMPLEX and any(x.is_complex() for x in tensors):
            raise UnfusableError(errors.IS_COMPLEX)
        if written:
            return self._in_place(func, name, written, args, kwargs)
        return self._computed(func, name, args, kwargs)

    def _view(self, func: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        if func in (aten.view.dtype, aten._conj.default, aten._neg_view.default):
            raise UnfusableError(errors.HAS_NO_LOOP)
        is_unseen = not torch.is_grad_enabled() and func.is_view
        return func(self.memory.detached(x) if is_unseen else x, *args, **kwargs)

    def _in_place(self, func: Any, name: str, written: Any, args: Any, kwargs: Any) -> Any:
        given = {k: x for k, x in kwargs.items() if not any(x is y for y in written)}
        if not hasattr(aten, name := name.removesuffix("_")):
            raise UnfusableError(errors.HAS_NO_LOOP)
        with self:
            found = getattr(aten, name)(*args, **given)
        for x, value in zip(written, tensors_among([found]), strict=False):
            if len(given) < len(kwargs) and not x.numel():  # an empty `out`
                x.resize_(value.shape)
            is_cast = name not in ("copy", "fill") and not torch.can_cast(
                value.dtype, x.dtype
            )
            if is_cast or x.shape != value.shape:
                func(*args, **kwargs)  # for PyTorch's own error
            self.memory.write(x, self.memory.read(value, x.dtype))
        return written[0] if len(written) == 1 else tuple(written)

    def _computed(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        given = private.arguments_by_name(func, args, kwargs)
        indices = tensors_among([given.get("index"), given.get("indices")])
        with self:
            result = NotImplemented
            if any(map(self.memory.is_traced, indices)):
                result = composites.with_traced_index(name, *args)
            if result is NotImplemented and name in composites.COMPOSITES:
                result = composites.COMPOSITES[name](*args, **kwargs)
        if result is not NotImplemented:
            return result
        if name in HANDLERS and "reduce" not in given:
            return HANDLERS[name](self.memory, func, *args, **kwargs)
        if torch.Tag.data_dependent_output in func.tags:
            raise UnfusableError(errors.READS_A_VALUE)
        is_ragged = torch.Tag.dynamic_output_shape in func.tags
        raise UnfusableError(errors.SHAPE_FROM_VALUES if is_ragged else errors.HAS_NO_LOOP)


class Tracer:
    """One run of one function. A tensor that the function has not made is closed over."""

    def __init__(self, label: str, dtype: torch.dtype) -> None:
        self.label, self.dtype, self.memory = label, dtype, Memory()
        self.closed_over: list[Tensor] = []
        """They follow the arguments as inputs."""
        self.pinned: list[Tensor] = []
        """Closed-over integers and booleans, which are constants so that they can index."""
        self.is_at_work = False
        """Whether the calls that the modes see are the tracer's own."""
        self._outer: Tracer | None = tracer_here.get()
        self._stand_ins: dict[int, Tensor] = {}
        self._operator: str | None = None

    def run(self, function: Callable[[], Any]) -> Any:
        token = tracer_here.set(self)
        try:
            with _one_at_a_time, _Functions(self), _Operators(self):
                return function()
        finally:
            tracer_here.reset(token)

    @contextlib.contextmanager
    def naming(self, operator: str) -> Iterator[None]:
        """A refusal names the outermost operator, which is the one that the user wrote."""
        outer, self._operator = self._operator, self._operator or operator
        try:
            yield
        except UnfusableError as reason:
            raise errors.refusal(self.label, self._operator, str(reason)) from None
        finally:
            self._operator = outer

    def is_traced(self, x: Tensor) -> bool:
        with private.without_function_modes():
            x = private.innermost(x)
            return self.memory.holds(x) and self.memory.is_traced(x)

    def sees_traced(self, values: Iterable[Any]) -> bool:
        return any(self.is_traced(self.stand_in(x)) for x in tensors_among(values))

    def stand_in(self, x: Tensor) -> Tensor:
        with private.without_function_modes():
            if self.memory.holds(private.innermost(x)):
                return x
        if id(x) not in self._stand_ins:
            with private.unwatched():
                self._stand_ins[id(x)] = self._of_closed_over(x)
        return self._stand_ins[id(x)]

    def _of_closed_over(self, x: Tensor) -> Tensor:
        if x.is_complex() or x.layout != torch.strided or x.is_nested:
            raise TypeError(f"{self.label}: a closed-over tensor must be real and dense")
        is_known = spec_of(x) and not (self._outer and self._outer.is_traced(x))
        if is_known and not x.is_floating_point():
            self.pinned.append(x)
            return self.memory.keep(x.to("cpu", copy=True), is_input=True)
        self.closed_over.append(x)
        dtype = (
            torch.promote_types(x.dtype, self.dtype) if x.is_floating_point() else x.dtype
        )
        return self.memory.input(tuple(map(int, x.shape)), dtype)

    def public_call(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """Of anything that `quatjax.torch` mirrors."""
        if function.__name__ == "linear":  # a head's layer, whose care a loop does not need
            return functional.linear(*args[1:])
        args, kwargs = _replaced((args, kwargs), self.stand_in)
        with self.naming(function.__name__):
            return call_on(backend, function, *args, **kwargs)

    def library_call(
        self, function: PerElement, arrays: Mapping[str, Tensor], options: Options
    ) -> Any:
        with private.unwatched():
            batches = function.batches(arrays)
            broadcast_batches(function.label, batches)
            elements = tuple(
                Element(tuple(x.shape[len(batches[k]) :]), kind_of(x.dtype))
                for k, x in arrays.items()
            )
            dtype = next(iter(arrays.values())).dtype.to_real()
            variant = Variant(function, options, dtype.itemsize, tuple(arrays), elements)
            try:
                result = recording_of(variant).result
            except UnfusableError as reason:
                raise UnfusableError(f"has no loop: {reason}") from None
        shapes, results = [x.real_shape for x in elements], elements_in(result)
        found = self.call(LibraryFunction(variant), arrays.values(), shapes, results, dtype)
        return nested(result, iter(found))

    def call(
        self,
        callee: Callee,
        tensors: Iterable[Tensor],
        elements: Sequence[Shape],
        results: Sequence[Element],
        dtype: torch.dtype,
    ) -> list[Tensor]:
        """A step that maps the callee over the batch that these tensors have."""
        tensors = list(map(self.stand_in, tensors))
        if private.is_in_an_autograd_function():
            raise UnfusableError(errors.HAS_ITS_OWN_BACKWARD)
        if private.is_under_torch_func():
            raise UnfusableError(
                "cannot be transformed inside the function; it takes batches"
            )
        dtypes = {"f": dtype, "c": dtype.to_complex(), "i": torch.int64, "b": torch.bool}
        with private.unwatched():
            cells = list(map(self.memory.read, tensors))
            pairs = list(zip(cells, elements, strict=True))
            batch = np.broadcast_shapes(*(x.shape[: x.ndim - len(own)] for x, own in pairs))
            operands = [
                Operand.of(x[(None,) * (len(batch) + len(own) - x.ndim) + (...,)])
                for x, own in pairs
            ]
            spread = [x._replace(shape=batch + x.shape) for x in results]
            found = self.memory.step(Call(callee, tuple(elements)), operands, *spread)
            return [
                self.memory.holding(x, dtypes[own.kind])
                for x, own in zip(found, results, strict=True)
            ]
