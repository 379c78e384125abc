"""What arguments must look like, and the checks on them."""

import dataclasses
import functools
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from quatjax._backends import Array, xp

if TYPE_CHECKING:
    import jax

    DTypeLike: TypeAlias = jax.typing.DTypeLike
    ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence[Any]
else:
    DTypeLike = Any
    ArrayLike = Array | np.ndarray | float | Sequence[Any]
Shape: TypeAlias = int | Sequence[int]
Frame: TypeAlias = Literal["body", "spatial"]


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

    @property
    def is_per_element(self) -> bool:
        """Whether it is no sequence, and no set of N things or of J joints."""
        return self.layout in ("batch", "single") and not {"N", "J"} & set(self.core)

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
TWIST = Argument((6,), place=np.s_[..., :3])
POINT = Argument((3,), place=np.s_[..., :])
POSE = Argument((7,), place=np.s_[..., 4:])
MATRIX = Argument((3, 3))
QUATERNION_SEQUENCE = Argument((4,), "sequence")
FREE_QUATERNION = Argument((4,), "free")
FREE_SCALAR = Argument((), "free")

FLAG = (False, True)
FRAME = ("body", "spatial")

_WAYS_TO_AN_ARRAY = {
    # The markers, and jaxlie's groups.
    **{
        field: f"its array, `.{field}`"
        for field in ("wxyz", "wxyz_xyz", "wxyz_xyz_s", "cos_sin_xy", "unit_complex_xy")
    },
    # SciPy's `Rotation` and `RigidTransform`.
    "as_quat": "its quaternions, `.as_quat(scalar_first=True)`",
    "as_dual_quat": "its poses, `se3.from_matrix(x.as_matrix())`",
}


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


def require_count(function: str, name: str, value: object, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(
            f"{function}: `{name}` must be an integer from {least} up, got {value!r}"
        )
    return int(value)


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


def advice_for(value: object) -> str:
    """What to pass in place of an object that holds a rotation, to end a message."""
    if isinstance(value, list | tuple) and value:
        return advice_for(value[0])
    for attribute, advice in _WAYS_TO_AN_ARRAY.items():
        if hasattr(value, attribute):
            return f"; pass {advice}"
    return ""


def as_array(function: str, name: str, value: Any, *, is_complex: bool = False) -> Any:
    """`value` as the framework's array or, if it is on the host, an unrounded NumPy one."""
    array = value
    if not xp.is_array(value):
        try:
            array = xp.from_nested(value)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{function}: `{name}` must be an array of numbers, got a "
                f"{type(value).__name__}{advice_for(value) or ' that makes no such array'}"
            ) from error
    kind = xp.kind(array.dtype)
    if kind is None or (kind == "complex" and not is_complex):
        raise TypeError(
            f"{function}: `{name}` must hold real numbers, got "
            f"{type(value).__name__} of type {array.dtype}{advice_for(value)}"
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
            fits = fits and size in (wanted if isinstance(wanted, tuple) else (wanted,))
    if not fits:
        known = "".join(f" with {k} = {n}" for k, n in sizes.items() if k in f"{argument}")
        raise ValueError(
            f"{function}: `{name}` must have shape {argument}{known}, got {tuple(x.shape)}"
        )
    return tuple(x.shape[len(lead) : len(lead) + spare])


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
