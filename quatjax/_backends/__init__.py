"""The few operations that differ between JAX and PyTorch.

`xp` stands for the active back end: JAX's, or another during a call that came through
`quatjax.torch`. `protocol.py` says what each supplies. None is imported until it is used.
"""

import contextvars
import enum
import functools
import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

RESULTS: list[type[Any]] = []
"""The named tuples that array functions return, for a back end to register."""

_chosen: contextvars.ContextVar[Any] = contextvars.ContextVar(
    "quatjax_backend", default=None
)


@functools.cache
def _default() -> Any:
    return importlib.import_module("quatjax._backends.jax.backend")


def active() -> Any:
    return _chosen.get() or _default()


def call_on(
    backend: Any,
    function: Callable[..., Result],
    /,
    *args: Any,
    **kwargs: Any,
) -> Result:
    """Call `function` with `xp` standing for `backend`; None is JAX."""
    token = _chosen.set(backend)
    try:
        return function(*args, **kwargs)
    finally:
        _chosen.reset(token)


if TYPE_CHECKING:
    from jax import Array as Array
    from torch import Tensor

    from quatjax._backends.jax import backend as on_jax
    from quatjax._backends.protocol import Backend
    from quatjax._backends.recorder import backend as recorder
    from quatjax._backends.torch import eager as on_torch
    from quatjax._backends.torch import inductor as on_inductor
    from quatjax._compiler.tracing import Symbolic

    # The mathematics is checked on JAX's arrays, and each back end against the protocol.
    xp: Backend[Array] = on_jax
    _eager: Backend[Tensor] = on_torch
    _compiled: Backend[Tensor] = on_inductor
    _recording: Backend[Symbolic] = recorder
else:

    class Array:
        """In annotations: a `jax.Array`, or a `torch.Tensor` under `quatjax.torch`."""

    class _Active:
        def __getattribute__(self, name):
            if backend := _chosen.get():
                return getattr(backend, name)
            if name.startswith("__"):  # tools that inspect a module must not load JAX
                return object.__getattribute__(self, name)
            return getattr(_default(), name)

    xp = _Active()


class Role(enum.IntEnum):
    """What an array is to a fusion barrier. Derivatives and `vmap` move it down."""

    SHALLOW = enum.auto()  # a value that is quicker to recompute; its derivatives are not
    VALUE = enum.auto()
    DERIVATIVE = enum.auto()
    JACOBIAN = enum.auto()


class Need(enum.Enum):
    """Why a kernel has a closed-form rule. Use a member as the kernel's decorator."""

    SPEED = enum.auto()
    """Differentiating the kernel is right too. Eager PyTorch is quicker that way."""
    ACCURACY = enum.auto()
    """Differentiating the kernel would be wrong or inexact, so both frameworks use it."""
    SCALAR = enum.auto()
    """As `ACCURACY`, for an elementwise function of one array: its own transpose."""

    def __call__(
        self, kernel: Callable[Parameters, Result]
    ) -> "CustomJvp[Parameters, Result]":
        return CustomJvp(kernel, self, 0)

    def with_static_last(
        self, kernel: Callable[Parameters, Result]
    ) -> "CustomJvp[Parameters, Result]":
        """The decorator for a kernel whose last parameter is no array."""
        return CustomJvp(kernel, self, 1)


class CustomJvp(Generic[Parameters, Result]):
    """A kernel and its JVP rule, in the manner of `jax.custom_jvp`.

    The rule takes the static arguments first, then the tuples of primals and tangents.
    """

    def __init__(
        self, kernel: Callable[Parameters, Result], need: Need, statics: int
    ) -> None:
        functools.update_wrapper(self, kernel)
        self.kernel: Callable[..., Any] = kernel
        self.need, count = need, len(inspect.signature(kernel).parameters)
        self.static = tuple(range(count - statics, count))

    def defjvp(self, rule: Callable[..., Any]) -> Callable[..., Any]:
        self.rule = rule
        return rule

    def __call__(self, *args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        result: Result = xp.apply_custom_jvp(self, *args, **kwargs)
        return result
