"""Puts what PyTorch computes on a tape.

A dispatch mode sees each operator of both passes with its values. A function mode above it
knows the name that the user wrote. Autograd numbers its nodes as it makes them, so an
operator of the backward pass is traced to the line whose derivative it computes.
"""

import bisect
import contextlib
import inspect
import traceback
from collections.abc import Callable, Hashable, Iterator, Sequence
from types import FrameType
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.overrides import TorchFunctionMode, resolve_name

from quatjax._backends.torch import private
from quatjax._backends.torch.private import DispatchMode, pytree
from quatjax.check._sites import Site, frames_from, site_of
from quatjax.check._tape import Arrays, Role, RuleCall, Tape
from quatjax.torch._fuse import as_written

_ROLES = {
    name: role
    for role, names in {
        Role.SELECT: "where masked_fill",
        Role.DECISION: "sign sgn floor ceil round trunc",
        Role.CLAMP: "clamp clamp_min clamp_max maximum minimum fmax fmin hardtanh",
        Role.KINK: "abs relu leaky_relu linalg_vector_norm norm",
        Role.STOP: "lift_fresh local_scalar_dense",  # as in `torch.tensor` and `item`
        Role.SUM: "add sub rsub sum mean",
    }.items()
    for name in names.split()
}
_DETACHING = {"detach", "data", "tensor"}  # autograd detaches too, to save a result
_DATA = vars(torch.Tensor.__base__)["data"].__get__
_APPLY = inspect.unwrap(vars(torch.autograd.Function)["apply"]).__code__


def _values(x: Any) -> NDArray[Any]:
    """Empty for what holds no plain numbers."""
    if not isinstance(x, Tensor):
        return np.array(x)
    if x.is_meta or x.layout != torch.strided:
        return np.empty(0)
    if private.is_lazy_zero(x):
        return np.zeros(x.shape)
    return np.array((x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True))


def _memory(x: Any) -> Hashable:
    is_plain = isinstance(x, Tensor) and x.layout == torch.strided
    return (
        x.untyped_storage().data_ptr() if is_plain and not private.is_lazy_zero(x) else None
    )


def _operands(values: Any) -> list[Any]:
    return [x for x in pytree.tree_leaves(values) if isinstance(x, Tensor | float | int)]


def _name(operator: str) -> str:
    return operator.removesuffix(".__get__").rsplit(".")[-1].strip("_")


def _overwritten(result: Any, values: NDArray[Any]) -> Any:
    if not isinstance(result, Tensor):
        return values.item()
    return torch.from_numpy(np.array(values)).to(result.device, result.dtype)


def _role(name: str, inputs: Arrays, outputs: Arrays) -> Role:
    if outputs and all(x.dtype.kind in "biu" for x in outputs):
        takes_floats = any(x.dtype.kind == "f" for x in inputs)
        return Role.DECISION if takes_floats or name == "local_scalar_dense" else Role.OTHER
    return _ROLES.get(name, Role.OTHER)


def _inputs(name: str, args: Sequence[Any]) -> list[Any]:
    """In the order that the tape wants."""
    operands = _operands(args)
    if name.endswith("_like") or name.startswith("new_"):  # these read only the shape
        return operands[1:]
    order = {"where": (0, 2, 1), "masked_fill": (1, 0, 2)}.get(name, range(len(operands)))
    return [operands[k] for k in order]


def _call_of_a_rule() -> FrameType | None:
    """The frame of the outermost `autograd.Function` that is being applied."""
    stack = traceback.walk_stack(inspect.currentframe())
    return next(reversed([x for x, _ in stack if x.f_code is _APPLY]), None)


def _rule_call(site: Site, frame: FrameType) -> RuleCall:
    given = inspect.getargvalues(frame)
    custom, args = given.locals["cls"], given.locals[given.varargs or "args"]
    tensors = {
        k: x
        for k, x in enumerate(args)
        if isinstance(x, Tensor) and private.innermost(x) is x
    }

    def function(*arrays: Any) -> Any:
        moved = {
            k: torch.as_tensor(x, device=tensors[k].device)
            for k, x in zip(tensors, arrays, strict=True)
        }
        return custom.apply(*[moved.get(k, x) for k, x in enumerate(args)])

    return RuleCall(site, custom.backward, function, list(map(_values, tensors.values())))


class _Operators(DispatchMode):
    def __init__(self, tape: Tape, boundary: str) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._tape, self._boundary = tape, boundary
        self.called: tuple[str, ...] = ()
        """The function that the user called, while it runs."""
        self.was_recording = True
        """Whether autograd was on at that call. Some functions turn it off inside."""
        self._kept: list[Any] = []  # so that no memory is used again
        self._detached: dict[int, str] = {}
        self._rule: FrameType | None = None
        self._last = Site((), ())
        self._numbers, self._sites = [-1], [self._last]

    def claim_new_nodes(self) -> None:
        """They come from the line of the last operator."""
        if (number := private.number_of_the_newest_node()) > self._numbers[-1]:
            self._numbers.append(number)
            self._sites.append(self._last)

    def note_a_detached(self, x: Tensor) -> None:
        """A write to it changes the tensor that it came from, unknown to autograd."""
        self._kept.append(x)
        self._detached[id(x)] = self.called[0]

    def _site(self, operators: tuple[str, ...]) -> Site:
        stack = frames_from(inspect.currentframe())
        if (number := private.number_of_the_running_node()) is None:
            return site_of(stack, self._boundary, operators)
        place = bisect.bisect_left(self._numbers, number)
        forward = self._sites[min(place, len(self._sites) - 1)]
        rule = site_of(stack, torch.autograd.graph.__file__, operators)  # the engine's door
        return (
            rule._replace(frames=rule.frames + forward.frames) if rule.frames else forward
        )

    def _note_a_new_rule(self) -> None:
        frame = _call_of_a_rule() if private.is_in_an_autograd_function() else None
        if frame and frame is not self._rule:
            self._rule = frame
            self._last = site_of(frames_from(frame), self._boundary, ("autograd.Function",))
            self.claim_new_nodes()
            self._tape.rule_calls.append(_rule_call(self._last, frame))

    def _hidden_by(self, name: str, written: Sequence[Any]) -> str | None:
        """What the user wrote to keep this operator from autograd, if anything."""
        is_pytorchs = private.number_of_the_running_node() is not None
        if is_pytorchs or private.is_in_an_autograd_function():
            return None
        if self.called and not self.was_recording:
            return "no_grad"
        if name == "detach" and not _DETACHING.isdisjoint(self.called):
            return self.called[0]
        return next(filter(None, (self._detached.get(id(x)) for x in written)), None)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with private.without_function_modes():
            return self._recorded(func, args, kwargs or {})

    def _recorded(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        name = _name(func.overloadpacket.__name__)
        written = private.written_by(func, args, kwargs)
        hidden_by = self._hidden_by(name, written)
        self._note_a_new_rule()
        site = self._last = self._site((*filter(None, [hidden_by]), *self.called, name))
        self.claim_new_nodes()
        operands = _inputs(name, args)
        inputs = list(map(_values, operands))  # before any is written to
        result = func(*args, **kwargs)
        if "empty" in name or (func.is_view and name not in ("detach", "lift_fresh")):
            return result
        results = _operands(result)
        outputs = list(map(_values, results))
        role = _role(name, inputs, outputs)
        if hidden_by and any(x.dtype.kind == "f" for x in outputs):
            role = Role.STOP
        reads = list(map(_memory, operands))
        if others := self._tape.record(site, role, inputs, outputs, reads):
            results = [_overwritten(x, y) for x, y in zip(results, others, strict=True)]
            if written:
                results = [args[0].copy_(results[0])]
            result = tuple(results) if isinstance(result, tuple | list) else results[0]
        self._kept += results
        for memory in filter(None, map(_memory, results)):
            self._tape.wrote(memory)
        return result


class _Functions(TorchFunctionMode):
    def __init__(self, operators: _Operators) -> None:
        super().__init__()
        self._operators = operators

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self._operators.called = (_name(resolve_name(func) or func.__name__),)
        self._operators.was_recording = torch.is_grad_enabled()
        try:
            result = func(*args, **(kwargs or {}))
            if func == _DATA:
                result = result.detach()  # or no operator would run
            if func in (_DATA, Tensor.detach):
                self._operators.note_a_detached(result)
            return result
        finally:
            self._operators.claim_new_nodes()  # as a write through a view makes afterwards
            self._operators.called = ()


@contextlib.contextmanager
def watching(tape: Tape, boundary: str) -> Iterator[None]:
    """`boundary` is the file from which the user's function is called."""
    operators = _Operators(tape, boundary)
    with (
        torch.autograd.set_multithreading_enabled(False),  # each thread numbers its nodes
        torch.compiler.set_stance("force_eager"),
        private.scripts_in_python(),
        as_written.wanted(),
        _Functions(operators),
        operators,
    ):
        yield
