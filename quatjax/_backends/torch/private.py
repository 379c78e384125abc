"""Every use of PyTorch's private API."""

import cmath
import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C._functorch import (
    TransformType,
    get_interpreter_stack,
    get_unwrapped,
    is_batchedtensor,
    is_functorch_wrapped_tensor,
    is_legacy_batchedtensor,
)
from torch._functorch.pyfunctorch import (
    retrieve_current_functorch_interpreter,
    temporarily_clear_interpreter_stack,
)
from torch._functorch.utils import enable_single_level_autograd_function
from torch._higher_order_ops.wrap import dynamo_bypassing_wrapper
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import Function, forward_ad
from torch.fx.experimental.proxy_tensor import get_proxy_mode
from torch.utils import _python_dispatch, _pytree
from torch.utils._device import DeviceContext

from quatjax._backends.torch.new_thread import in_a_new_thread

Container = TypeVar("Container", bound=type[Any])

_torch: Any = torch  # type checkers are not told of most of these
pytree = _pytree
_levels: Any = _torch._C._functorch
is_jit_tracing: Callable[[], bool] = _torch._C._is_tracing
TracerWarning: type[Warning] = _torch.jit.TracerWarning
is_under_torch_func: Callable[[], bool] = _torch._C._are_functorch_transforms_active
untransformed: Callable[[], AbstractContextManager[Any]] = _torch._C._DisableFuncTorch
forward_mode_enabled = forward_ad._set_fwd_grad_enabled
_dispatch_modes: Callable[[], int] = _torch._C._len_torch_dispatch_stack
_function_modes: Callable[[], int] = _torch._C._len_torch_function_stack
_function_mode_stack = _torch.overrides._get_current_function_mode_stack


def current_cuda_stream(index: int) -> int:
    """Its handle. The public way makes a `Stream`, which takes as long as a launch."""
    handle: int = _torch._C._cuda_getCurrentRawStream(index)
    return handle


def register_container(kind: Container) -> Container:
    """Make a class with `tree_flatten` and `tree_unflatten` a node of pytrees."""
    pytree.register_pytree_node(
        kind,
        kind.tree_flatten,
        lambda leaves, context: kind.tree_unflatten(context, leaves),
    )
    return kind


def _is_in_a_compiled_dual_level() -> bool:
    """A compiler opens the level without Python's count. Only one can be open."""
    with contextlib.suppress(RuntimeError), forward_ad.dual_level():
        return False
    return True


def is_transformed() -> bool:
    """Whether forward mode or any `torch.func` transformation is under way."""
    if forward_ad._current_level >= 0 or is_under_torch_func():
        return True
    return torch.compiler.is_compiling() and _is_in_a_compiled_dual_level()


def is_intercepted() -> bool:
    """Whether a tracer stands between the operators and their tensors."""
    return _dispatch_modes() > 0 or torch.compiler.is_compiling() or is_jit_tracing()


def keeps_only_operators() -> bool:
    """Whether a graph is being made that cannot hold an `autograd.Function`."""
    return torch.compiler.is_exporting() or is_jit_tracing()


def is_making_a_graph() -> bool:
    """Whether export, `jit.trace` or `make_fx` records. None keeps a backward pass."""
    return keeps_only_operators() or (
        _dispatch_modes() + _function_modes() > 0  # `pre_dispatch` has only the second
        and not torch.compiler.is_compiling()
        and bool(get_proxy_mode())
    )


def is_for_onnx() -> bool:
    return bool(_torch.onnx.is_in_onnx_export())


def is_a_traced_input(x: Tensor) -> bool:
    """Whether `jit.trace` has `x` as other than a constant or a module's attribute."""
    if not is_jit_tracing():
        return False
    source = _torch._C._get_value_trace(x).node().kind()
    return source not in ("prim::Constant", "prim::TracedAttr")


def _only_a_device_watches() -> bool:
    return all(type(mode) is DeviceContext for mode in _function_mode_stack())


def is_eager() -> bool:
    """Whether nothing transforms, traces or watches the operators. A default device may."""
    if is_intercepted() or forward_ad._current_level >= 0 or is_under_torch_func():
        return False
    return not _function_modes() or _only_a_device_watches()


def is_for_inductor() -> bool:
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def _is_functionalized() -> bool:
    return any(
        x.key() == TransformType.Functionalize for x in get_interpreter_stack() or ()
    )


def can_hold_a_loop() -> bool:
    """Whether all that transforms or traces the operators can take a `FusedCall`."""
    if _is_functionalized():
        return False
    return is_for_inductor() or (not is_intercepted() and _only_a_device_watches())


def may_need_a_backward_pass(x: Tensor) -> bool:
    """Whether one may come through `x`, and an `autograd.Function` could supply it."""
    if not (torch.is_grad_enabled() and (x.requires_grad or is_transformed())):
        return False
    return not (keeps_only_operators() or _is_functionalized())


def add_to_each(tensors: Sequence[Tensor], numbers: Sequence[int]) -> None:
    """In place. On CUDA one kernel serves dozens of them."""
    _torch._foreach_add_(tensors, numbers)


def innermost(x: Tensor) -> Tensor:
    """`x` without the wrappers of `torch.func`."""
    while is_functorch_wrapped_tensor(x):
        x = get_unwrapped(x)
    return x


def is_batched_at_any_level(x: Tensor) -> bool:
    while is_functorch_wrapped_tensor(x) and not _levels.is_batchedtensor(x):
        x = get_unwrapped(x)
    return bool(_levels.is_batchedtensor(x))


def is_traced_plain_tensor(x: Tensor) -> bool:
    """Whether it is a compiler's stand-in for a dense tensor that is of no subclass."""
    return type(x) in (FakeTensor, FunctionalTensor) and x.layout == torch.strided


# The next few take an `autograd.Function` through `torch.func`, a level at a time. The
# public way takes three times as long, ignores `no_grad`, and fails `vectorize=True`.

VmapRule = Callable[
    [int, list[int | None], list[Tensor]], tuple[Sequence[Tensor], Sequence[int | None]]
]
"""From the size, the mapped axes and the tensors, to the results and their axes."""


def is_mapped(tensors: Sequence[Tensor]) -> bool:
    """Whether the innermost level is `torch.vmap`, or the older one of `vectorize=True`."""
    if is_under_torch_func():
        return bool(_levels.peek_interpreter_stack().key() == TransformType.Vmap)
    return any(map(is_legacy_batchedtensor, tensors))


def _mapped_by_the_older(rule: VmapRule, tensors: Sequence[Tensor]) -> list[Tensor]:
    for level in itertools.count(1):
        # A tensor that is not batched at this level gets a new axis of size 0.
        bare = [_torch._remove_batch_dim(x, level, 0, 0) for x in tensors]
        if size := max(map(len, bare)):
            break
    given = [y if len(y) else x for x, y in zip(tensors, bare, strict=True)]
    results, axes = rule(size, [0 if len(x) else None for x in bare], given)
    # It needs the mapped axis first in memory.
    moved = (
        x.movedim(axis or 0, 0).contiguous() for x, axis in zip(results, axes, strict=True)
    )
    return [_torch._add_batch_dim(x, 0, level) for x in moved]


def mapped_by(rule: VmapRule, tensors: Sequence[Tensor]) -> list[Tensor]:
    if not is_under_torch_func():
        return _mapped_by_the_older(rule, tensors)
    interpreter: Any = retrieve_current_functorch_interpreter()
    level = interpreter.level()
    pairs = [_levels._unwrap_batched(_levels.unwrap_if_dead(x), level) for x in tensors]
    with interpreter.lower():
        results, axes = rule(
            interpreter.batch_size(), [x for _, x in pairs], [x for x, _ in pairs]
        )
    return [
        x if axis is None else _levels._add_batch_dim(x, axis, level)
        for x, axis in zip(results, axes, strict=True)
    ]


def plain_apply(operation: type[Function]) -> Callable[..., Sequence[Tensor]]:
    """`operation.apply` without its Python, which looks for `torch.func`'s wrappers."""
    return super(Function, operation).apply  # type: ignore[misc,no-any-return]


def apply_at_this_level(
    operation: type[Function], static: Any, tensors: Sequence[Tensor]
) -> Sequence[Tensor]:
    """Its `forward` must go `one_level_down` if it runs under `torch.func`."""
    alive = map(_levels.unwrap_if_dead, tensors)
    if not is_under_torch_func():
        return plain_apply(operation)(static, *alive)
    level = _levels.current_level()
    lifted = [
        x if _levels.maybe_get_level(x) == level else _levels._wrap_for_grad(x, level)
        for x in alive
    ]
    with enable_single_level_autograd_function():
        return plain_apply(operation)(static, *lifted)


def one_level_down(
    function: Callable[[list[Tensor]], Sequence[Tensor]],
    tensors: Sequence[Tensor],
    records: bool,
) -> tuple[Tensor, ...]:
    """`records` is the caller's `is_grad_enabled`. A `forward` runs with both modes off."""
    interpreter = retrieve_current_functorch_interpreter()
    level = interpreter.level()
    bare = [_levels._unwrap_for_grad(x, level) for x in tensors]
    with torch.set_grad_enabled(records), forward_mode_enabled(True), interpreter.lower():
        results = function(bare)
    return tuple([_levels._wrap_for_grad(x, level) for x in results])


def requires_grad_at_any_level(x: Tensor) -> bool:
    """`torch.func` wraps a tensor for each transformation, and shows the last alone."""
    while not x.requires_grad and is_functorch_wrapped_tensor(x):
        x = get_unwrapped(x)
    return x.requires_grad


def are_seen_to_be_finite(xs: Sequence[Tensor]) -> bool:
    """False too where looking would wait for a device, or where there is nothing to see."""
    if is_intercepted():
        return False
    with untransformed():
        for x in map(innermost, xs):
            is_plain = x.is_cpu and type(x) in (Tensor, torch.nn.Parameter)
            if not (is_plain and cmath.isfinite(x.detach().sum().item())):
                return False
    return True


def primal_of(x: Tensor) -> Tensor:
    """`x` without its tangent at the innermost level of forward mode."""
    if is_batchedtensor(x):
        primal: Tensor = _UnderVmap.apply(x)  # type: ignore[no-untyped-call]
    else:  # the level is named, for under a compiler Python's count of them is wrong
        primal = forward_ad.unpack_dual(x, level=0).primal
    return primal


class _UnderVmap(torch.autograd.Function):
    """The batching rule that `unpack_dual` lacks. Only `vmap` is ever run."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, int]:
        return primal_of(x), in_dims[0]


# For tracing a user's function.

DispatchMode = _python_dispatch.TorchDispatchMode
without_function_modes: Callable[[], AbstractContextManager[Any]] = (
    _torch._C.DisableTorchFunction
)
through_subgraph: Callable[..., Any] = dynamo_bypassing_wrapper
"""`wrapper(function)(*args)`. Dynamo hands the wrapper a graph of the function, whose
further arguments are the tensors that it closes over."""


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """No mode sees the operators in this block."""
    with without_function_modes(), _torch._C._DisableTorchDispatch():
        yield


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Plain eager PyTorch with gradients on, whatever traces or transforms the caller."""
    with contextlib.ExitStack() as stack:
        if is_jit_tracing():  # inside an operator, setting the state is an error
            stack.callback(_torch._C._set_tracing_state, _torch._C._get_tracing_state())
            _torch._C._set_tracing_state(None)
        while _function_modes():
            mode = _torch._C._pop_torch_function_stack()
            stack.callback(_torch._C._push_on_torch_function_stack, mode)
        stack.enter_context(_torch.utils._python_dispatch._disable_current_modes())
        stack.enter_context(_torch._C._DisablePythonDispatcher())
        if is_under_torch_func():
            stack.enter_context(temporarily_clear_interpreter_stack())
        stack.enter_context(torch.inference_mode(False))  # which turns both gradients on
        stack.enter_context(_torch._C._DisableAutocast())
        yield


@functools.cache
def _dispatch_keys_of_a_new_thread() -> tuple[Any, Any]:
    included = _torch._C._dispatch_tls_local_include_set
    excluded = _torch._C._dispatch_tls_local_exclude_set
    return in_a_new_thread(lambda: (included(), excluded()))


def as_outside_an_operator() -> AbstractContextManager[Any]:
    """Inside one, the dispatcher may have turned autograd and `torch.func` off."""
    guard: AbstractContextManager[Any] = _torch._C._ForceDispatchKeyGuard(
        *_dispatch_keys_of_a_new_thread()
    )
    return guard


def is_in_an_autograd_function() -> bool:
    return not (_torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


def arguments_by_name(
    operator: Any, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> dict[str, Any]:
    names = (x.name for x in operator._schema.arguments)
    return {**dict(zip(names, args, strict=False)), **kwargs}


def written_by(operator: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> list[Any]:
    """The arguments that an operator changes."""
    if not operator._schema.is_mutable:
        return []
    given, declared = arguments_by_name(operator, args, kwargs), operator._schema.arguments
    return [given[x.name] for x in declared if x.alias_info and x.alias_info.is_write]


def version_of(x: Tensor) -> int:
    """It grows with each write in place."""
    return 0 if x.is_inference() else x._version


MODULE_MEMBERS = "_parameters", "_buffers", "_modules"
"""The attributes in which a module keeps its own."""


def count_of_parts(x: Any) -> int:
    """Its attributes, and a module's members and forward hooks."""
    own = getattr(x, "__dict__", {})
    groups = *MODULE_MEMBERS, "_forward_hooks", "_forward_pre_hooks"
    return len(own) + sum([len(own.get(name, ())) for name in groups])


# For finding the line at fault.


def number_of_the_newest_node() -> int:
    """Autograd numbers the nodes that a thread makes, in order."""
    return int(_torch._C._autograd._get_sequence_nr()) - 1


def number_of_the_running_node() -> int | None:
    """None outside a backward pass."""
    node = _torch._C._current_autograd_node()
    return None if node is None else int(node._sequence_nr())


def is_lazy_zero(x: Tensor) -> bool:
    """Forward mode makes such tangents, which have no memory."""
    return x._is_zerotensor()


@contextlib.contextmanager
def scripts_in_python() -> Iterator[None]:
    """In this thread, a function under `torch.jit.script` runs as its Python source."""
    kind, thread = _torch.jit.ScriptFunction, threading.get_ident()
    usual = kind.__call__

    def call(script: Any, *args: Any, **kwargs: Any) -> Any:
        source = getattr(script, "_torchdynamo_inline", None)
        if source and threading.get_ident() == thread:
            return source(*args, **kwargs)
        return usual(script, *args, **kwargs)

    kind.__call__ = call
    try:
        yield
    finally:
        kind.__call__ = usual
