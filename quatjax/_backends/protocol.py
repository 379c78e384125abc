"""What a back end supplies. Each is a module, and the type checker holds it to `Backend`.

`A` is its type of array. An operation without a docstring is as in NumPy.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

if TYPE_CHECKING:
    from quatjax._backends import CustomJvp, Role
    from quatjax._backends.solving import Solving
    from quatjax._backends.vector import Vector

A = TypeVar("A")
Carry = TypeVar("Carry")
Axes = int | tuple[int, ...]
Options = tuple[tuple[str, Any, type], ...]
"""Names and values, with the types that tell 1 from True in a cache."""
NUMPY_KINDS = {"f": "float", "c": "complex"} | dict.fromkeys("iub", "integer")


class PerElement(Hashable, Protocol):
    """A public function that treats each element of a batch alone."""

    label: str

    def bind(
        self, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> tuple[dict[str, Any], Options]:
        """The array arguments by name, as they were given, and the checked options."""

    def batches(self, arrays: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
        """Each argument's batch shape. It checks their `shape`, and reads nothing else."""

    def evaluate(self, arrays: Mapping[str, Any], options: Options) -> Any:
        """The result for arrays of one float type, on the active back end."""

    def takes_complex(self, name: str) -> bool: ...


class Arithmetic(Protocol[A]):
    """Elementwise operations."""

    @property
    def COMPILES_LOOPS(self) -> bool:
        """Whether many small operations cost only their arithmetic, and a sine much more.

        If not, each is an operator with a fixed cost, and the fewest are quickest.
        """

    @property
    def SKIPS_RARE_SINES(self) -> bool:
        """Whether a sine costs next to nothing where its argument is 0."""

    def sqrt(self, x: A, /) -> A: ...
    def rsqrt(self, x: A, /) -> A: ...
    def exp(self, x: A, /) -> A: ...
    def expm1(self, x: A, /) -> A: ...
    def log(self, x: A, /) -> A: ...
    def log1p(self, x: A, /) -> A: ...
    def sin(self, x: A, /) -> A: ...
    def cos(self, x: A, /) -> A: ...
    def tanh(self, x: A, /) -> A: ...
    def arctan2(self, y: A, x: A, /) -> A: ...
    def floor(self, x: A, /) -> A: ...
    def rint(self, x: A, /) -> A: ...
    def minimum(self, x: A, y: A, /) -> A: ...
    def maximum(self, x: A, y: A | float, /) -> A: ...
    def clip(self, x: A, low: float, high: float, /) -> A: ...
    def where(self, condition: A, x: Any, y: Any, /) -> A: ...
    def complex(self, real: A, imag: A, /) -> A: ...
    def stop_gradient(self, x: A, /) -> A: ...
    def multiply_add(self, a: A, b: A, number: float, /) -> A: ...

    def settled(self, x: A, /) -> A:
        """`x` as a constant that is computed once, for a choice that components share."""

    def nan_unless(self, valid: A, like: A, /) -> A:
        """A factor that is 1 where `valid` and NaN elsewhere."""

    def inverse_root(self, square: A, sign: A | None = None, /) -> A:
        """sign / √square; not finite if the square is 0 or has overflowed."""

    def normal_inverse_root(self, square: A, /) -> A:
        """1 / √square; NaN unless that is a positive normal float. It needs a rule."""

    def shrinkage(self, size: A, /) -> A:
        """1, or for a huge `size` a factor that leaves it large and its square in range."""


class Arrays(Protocol[A]):
    """Making, rearranging and reducing arrays."""

    @property
    def vector_type(self) -> "type[Vector]": ...
    def asarray(self, x: Any, dtype: Any = None, /) -> A: ...
    def astype(self, x: A, dtype: Any, /) -> A: ...
    def zeros_like(self, x: A, /, *, dtype: Any = None) -> A: ...
    def ones_like(self, x: A, /) -> A: ...
    def full_like(self, x: A, value: float, /) -> A: ...
    def broadcast_shapes(self, *shapes: tuple[int, ...]) -> Sequence[int]: ...
    def broadcast_arrays(self, *xs: A) -> Sequence[A]: ...
    def broadcast_to(self, x: A, shape: Sequence[int], /) -> A: ...
    def expand_dims(self, x: A, axes: Sequence[int], /) -> A: ...
    def moveaxis(self, x: A, source: Any, destination: Any, /) -> A: ...
    def flip(self, x: A, axis: int, /) -> A: ...
    def concatenate(self, parts: list[A], axis: int = 0, /) -> A: ...
    def stack(self, parts: Iterable[A], axis: int, /) -> A: ...
    def copied(self, x: A, /) -> A: ...

    def constant(self, values: Any, like: A, batch_rank: int = 0, /) -> A:
        """Numbers in the type of `like`, with this many axes of size 1 behind them."""

    def unstack(self, x: A, /) -> Sequence[A]:
        """The entries along axis 0."""

    def split(self, x: A, /) -> Sequence[A]:
        """The entries along the last axis."""

    def join(self, parts: Sequence[A], /) -> A:
        """One new array, with the parts broadcast, along its last axis."""

    def cut(self, x: A, size: int, /) -> tuple[A, A]:
        """The first `size` entries of the last axis, and the others."""

    def rows_at(self, x: A, indices: tuple[int, ...], axis: int = 0, /) -> A:
        """The entries at indices that are known beforehand."""

    def take(self, x: A, index: A, /) -> A:
        """The rows of `x` at an array of indices."""

    def take_in_sets(self, sets: A, index: A, /) -> A:
        """From `(..., N, size)` sets, the rows at `(..., M)` indices. Batches broadcast."""

    def amax(self, x: A, axis: Axes, /, *, keepdims: bool = False) -> A: ...
    def cumsum(self, x: A, axis: int, /, *, dtype: Any = None) -> A: ...
    def searchsorted(self, x: A, values: A, /, *, side: str) -> A: ...
    def eigh(self, m: A, /) -> tuple[A, A]: ...

    def is_first_largest(self, x: A, /) -> A:
        """A mask of the first of the largest entries along the last axis."""


class Transformations(Protocol[A]):
    """Derivatives, loops and compilation, as in JAX."""

    def apply_custom_jvp(self, custom: "CustomJvp[..., Any]", /, *args: Any) -> Any:
        """The kernel's value, with the derivatives that its rule gives."""

    def masked(
        self, function: Any, arguments: Sequence[Any], rank: int, beside: Any = (), /
    ) -> Any:
        """`function(*arguments, *beside)`, under the rule of `_api/masking.py`.

        The first `rank` axes of the arguments and of the results are the batch.
        """

    def masked_tangent(self, linear: Any, tangents: Sequence[Any], rank: int, /) -> Any:
        """`masked`, for a linear function inside a rule of `Need.SPEED`."""

    def jvp(self, function: Any, primals: Any, tangents: Any, /) -> Any: ...

    def inner_jvp(self, function: Any, primals: Any, tangents: Any, /) -> Any:
        """`jvp`, for use inside a rule."""

    def solving(self) -> "Solving": ...
    def vmap(self, function: Any, /) -> Any: ...
    def while_loop(self, unsettled: Any, improve: Any, state: Any, /) -> Any: ...

    def scan(
        self,
        step: Callable[[Carry, Any], tuple[Carry, Any]],
        carry: Carry,
        xs: Any = None,
        /,
        *,
        length: int = ...,
        reverse: bool = False,
    ) -> tuple[Carry, Any]: ...

    def accumulate(self, combine: Callable[[A, A], A], start: A, xs: A, /) -> A:
        """The running results of an associative `combine`, from `start` along axis 0."""

    def jit(self, function: Any, /, *, static_argnums: Any = ...) -> Any: ...

    def barrier(self, x: A, role: "Role" = ..., /) -> A:
        """A fusion barrier: `x`, computed once and kept in memory."""

    def fused(
        self, function: PerElement, args: Sequence[Any], kwargs: Mapping[str, Any], /
    ) -> Any:
        """The result of a call from one loop of our own; None if none can serve."""

    def fuses(self, x: A, /) -> bool:
        """Whether public calls on `x` are `fused`, and so quicker than their kernels."""


class Arguments(Protocol):
    """What `array_function` needs to check and convert its arguments."""

    @property
    def int32(self) -> Any: ...
    def finfo(self, dtype: Any, /) -> Any: ...
    def is_array(self, x: Any, /) -> bool: ...

    def is_traced(self, tree: Any, /) -> bool:
        """Whether the values of any array in `tree` are out of the host's reach."""

    def are_ready(self, values: Sequence[Any], /) -> bool:
        """Whether arguments can go to a jitted function as they are."""

    def needs_a_batch_axis(self) -> bool:
        """Whether a lone element must be given one."""

    def from_nested(self, value: Any, /) -> Any:
        """The framework's array if `value` holds any, and if not an unrounded NumPy one."""

    def kind(self, dtype: Any, /) -> str | None:
        """`"float"`, `"complex"`, `"integer"` (booleans too), or None."""

    def float_dtype(self, function: str, dtype: Any, /) -> Any:
        """The float type that a `dtype` option asks for; the default for None."""

    def working_dtype(self, dtype: Any, /) -> Any:
        """At least float32."""

    def common_dtype(self, values: Collection[Any], /) -> Any:
        """The widest float type among `values`. Python numbers and integers have no say."""

    def cast(self, x: Any, dtype: Any, /) -> Any:
        """`x` in a float type, or in the complex type that goes with it."""

    def gathered(
        self, function: str, arrays: dict[str, Any], dtype: Any, /
    ) -> dict[str, Any]:
        """Arguments made ready for a jitted function."""

    def elapsed(self, x: Any, origin: Any, dtype: Any, /) -> Any:
        """x − origin as `dtype`, subtracted before either is rounded to that."""


class Sampling(Protocol[A]):
    def normal(
        self, key: Any, shape: tuple[int, ...], dtype: Any, beside: Any = (), /
    ) -> A:
        """Standard normal samples, to be used with the arrays `beside`."""

    def normal_rounds(
        self, key: Any, shape: tuple[int, ...], like: A, /
    ) -> Callable[[Any], A]:
        """A function from the number of a loop's round to fresh normal samples."""


class Backend(
    Arithmetic[A], Arrays[A], Transformations[A], Arguments, Sampling[A], Protocol[A]
): ...
