"""The finite rotation groups, and the nearest of a rotation's symmetric copies.

Every object has the identity, so it counts even where a list, such as BOP's, leaves it out.
"""

import functools
import itertools
import math
import re
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import NDArray

from quatjax._api.arguments import (
    FLAG,
    QUATERNION,
    Argument,
    ArrayLike,
    DTypeLike,
    require_option,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.revolution import is_continuous, nearest_element, nearest_on_torus
from quatjax._geometry.so3.algebra import conjugated, product
from quatjax._geometry.so3.geodesics import relative
from quatjax._numerics.components import basis, dot, epsilon, select, stop_gradient
from quatjax._numerics.lengths import largest, unit

GROUP = Argument(("K", 4), "single")
_LEFT = Argument(("L", 4), "single")
_SAME_TURN = 1e-3  # a row so near the identity is the identity, rounded


def _signed_permutations(*values: float, even: bool) -> NDArray[np.float64]:
    """The distinct canonical quaternions that have these components in some order."""
    found = set()
    for order in itertools.permutations(range(4)):
        if even and sum(a > b for a, b in itertools.combinations(order, 2)) % 2:
            continue
        for signs in itertools.product((1, -1), repeat=4):
            q = tuple(s * values[k] + 0.0 for s, k in zip(signs, order, strict=True))
            if next(x for x in q if x) > 0:
                found.add(q)
    return np.array(sorted(found, reverse=True))


@functools.cache
def _elements(name: str, axis: int) -> NDArray[np.float64]:
    if name == "T":
        corners = _signed_permutations(0.5, 0.5, 0.5, 0.5, even=False)
        return np.concatenate([np.eye(4), corners])
    if name in ("O", "I"):
        golden, root = (1 + math.sqrt(5)) / 2, math.sqrt(0.5)
        more = (root, root, 0, 0) if name == "O" else (0, golden / 2, 0.5, 0.5 / golden)
        return np.concatenate(
            [_elements("T", 2), _signed_permutations(*more, even=name == "I")]
        )
    count = int(name[1:])
    halves = np.arange(count) * (np.pi / count)
    turns, flips = np.zeros((2, count, 4))
    turns[:, 0], turns[:, 1 + axis] = np.cos(halves), np.sin(halves)
    flips[:, 1 + (axis + 1) % 3], flips[:, 1 + (axis + 2) % 3] = (
        np.cos(halves),
        np.sin(halves),
    )
    return turns if name[0] == "C" else np.concatenate([turns, flips])


def _named(function: str, argument: str, name: Any, axis: int = 2) -> NDArray[np.float64]:
    if is_continuous(name):
        raise ValueError(
            f"{function}: `{argument}` must be a finite group, got {name!r}, whose turns "
            f"cannot be listed; '{name[0]}36' has one for every 10°"
        )
    if not (isinstance(name, str) and re.fullmatch("[TOI]|[CD][1-9][0-9]*", name)):
        raise ValueError(
            f"{function}: `{argument}` must be 'T', 'O', 'I', or 'C' or 'D' with a "
            f"positive order such as 'C4' or, if it may be continuous, 'Cinf'; got {name!r}"
        )
    return _elements(name, axis)


def group_elements(function: str, group: Any, argument: str = "group") -> Any:
    """A named group as a list, so that it takes the float type of the other arrays."""
    if isinstance(group, str):
        elements: list[list[float]] = _named(function, argument, group).tolist()
        return elements
    return group


def elements_or_name(function: str, group: Any, argument: str = "group") -> tuple[Any, Any]:
    """A group as two arguments of an array function: an array, or else an option."""
    if is_continuous(group):
        return None, group
    return group_elements(function, group, argument), None


def _table(group: ArrayLike, batch_rank: int, *, then_identity: bool = False) -> Vector:
    """The unit rows along a last axis. An empty list has the identity."""
    rows = xp.asarray(group)
    rows = xp.expand_dims(rows, tuple(range(rows.ndim - 2, batch_rank)))
    if then_identity or not rows.shape[-2]:
        one = xp.constant((1.0, 0.0, 0.0, 0.0), rows)
        rows = xp.concatenate([rows, xp.broadcast_to(one, (*rows.shape[:-2], 1, 4))], -2)
    return unit(split(rows))


def with_identity(group: ArrayLike, batch_rank: int) -> tuple[Vector, Array]:
    """The rows and then the identity; and which count, for a row may be the identity."""
    table = _table(group, batch_rank, then_identity=True)
    turns = xp.settled(largest(table.v))
    is_row = xp.constant((1.0,) * (turns.shape[-1] - 1) + (0.0,), turns) > 0
    is_row = xp.broadcast_to(is_row, turns.shape)
    least = -xp.amax(xp.where(is_row, -turns, -1), -1, keepdims=True)
    return table, is_row | (least > _SAME_TURN)


def _gaps(wanted: Vector, table: Vector) -> Array:
    """From `wanted` to each row. A distance keeps the digits that a dot product loses."""
    wanted = stop_gradient(wanted).map(lambda x: x[..., None])
    return xp.minimum(*(dot(gap, gap) for gap in (wanted - table, wanted + table)))


def _row(table: Vector, chosen: Array) -> Vector:
    return table.map(lambda x: xp.where(chosen, x, 0).sum(-1))


def _gap_to_identity(wanted: Vector) -> Array:
    return _gaps(wanted, basis(wanted)[0].map(lambda x: x[..., None]))


def _candidates(group: Any, wanted: Vector) -> tuple[Array, Vector]:
    """Along a last axis: how far each element is from `wanted`, and the elements."""
    if is_continuous(group):
        table = nearest_element(wanted, group).map(lambda x: x[..., None])
    else:
        table = _table(group, wanted.w.ndim)
    return _gaps(wanted, table), table


def _nearest_row(a: Vector, b: Vector, group: Any) -> tuple[Vector, Array]:
    """The g that takes b · g nearest to `a`, and its mask in `with_identity`."""
    wanted = relative(b, a)
    gaps, table = _candidates(group, wanted)
    chosen = xp.is_first_largest(-gaps)
    row = _row(table, chosen)
    if is_continuous(group):
        return row, chosen
    # The identity is tried last, for a search of `with_identity` is several times as slow.
    # A row wins a tie.
    own = stop_gradient(row).map(lambda x: x[..., None])
    gain = _gaps(wanted, own) * (1 - 32 * epsilon(row.w)) - _gap_to_identity(wanted)
    last = (xp.settled(gain) > 0) & (xp.settled(largest(own.v)) > _SAME_TURN)
    element = select(last[..., 0], basis(row)[0], row)
    return element, xp.concatenate([chosen & ~last, last], -1)


def nearest_copy(a: Vector, b: Vector, group: Any) -> Vector:
    """The b · g nearest to `a`, over a continuous group or rows g, at the length of `b`."""
    return product(b, _nearest_row(a, b, group)[0])


def symmetry_group(
    name: str,
    axis: Literal["x", "y", "z", "X", "Y", "Z"] = "z",
    dtype: DTypeLike | None = None,
) -> Array:
    """The `(K, 4)` rotations of a finite group, the identity first, oriented as SciPy's.

    `name` is `"T"`, `"O"` or `"I"` (12, 24 and 60 rotations), or `"Cn"` or `"Dn"` (n and
    2n), whose main axis is `axis`.

    Examples:
        >>> qj.symmetry_group("D6").shape
        (12, 4)
    """
    require_option("symmetry_group", "axis", axis, tuple("xyzXYZ"))
    elements = _named("symmetry_group", "name", name, "xyz".index(axis.lower()))
    return xp.asarray(elements, xp.float_dtype("symmetry_group", dtype))


def _nearest_of_both(q: Vector, goal: Vector, left: Any, right: Any) -> tuple[Any, ...]:
    """The l · q · g nearest to `goal`, and the masks of the rows of g and of l.

    `left` is finite, or None.
    """
    masks = []
    if left is not None:
        table, counts = with_identity(left, q.w.ndim)
        copies, goals = (x.map(lambda part: part[..., None]) for x in (q, goal))
        wanted = relative(product(table, copies), goals)
        gaps = xp.minimum(_candidates(right, wanted)[0], _gap_to_identity(wanted))
        masks.append(xp.is_first_largest(xp.where(counts, xp.amax(-gaps, -1), -math.inf)))
        q = product(_row(table, masks[0]), q)
    element, chosen = _nearest_row(goal, q, right)
    return product(q, element), chosen, *masks


@array_function(
    "nearest_symmetric", q=QUATERNION, reference=QUATERNION, group=GROUP, left=_LEFT
)
def _nearest_symmetric(
    q: ArrayLike,
    reference: ArrayLike,
    group: ArrayLike | None = None,
    right_name: str | None = None,
    left: ArrayLike | None = None,
    left_name: str | None = None,
) -> tuple[Array, ...]:
    """The copy, then the index in `group`, and that in `left` if there is one."""
    copy, goal, masks = split(q), split(reference), list[Array]()
    if left_name and right_name:
        copy = nearest_on_torus(copy, goal, flips="Dinf" in (left_name, right_name))
    elif left_name:  # the inverse of l q g has the groups on the other sides
        inverses = join(conjugated(split(xp.asarray(group))))
        back = _nearest_of_both(conjugated(copy), conjugated(goal), inverses, left_name)[0]
        copy = conjugated(back)
    else:
        copy, *masks = _nearest_of_both(copy, goal, left, right_name or group)
    nearest = join(unit(copy) * (1 + 0 * unit(goal).w))
    return nearest, *(xp.astype(x, xp.int32).argmax(-1) for x in masks)


@overload
def nearest_symmetric(
    q: ArrayLike,
    reference: ArrayLike,
    group: str | ArrayLike | None,
    *,
    left: str | ArrayLike | None = None,
    return_indices: Literal[False] = False,
) -> Array: ...
@overload
def nearest_symmetric(
    q: ArrayLike,
    reference: ArrayLike,
    group: str | ArrayLike | None,
    *,
    left: str | ArrayLike | None = None,
    return_indices: Literal[True],
) -> tuple[Array, Array | None, Array | None]: ...
@overload
def nearest_symmetric(
    q: ArrayLike,
    reference: ArrayLike,
    group: str | ArrayLike | None,
    *,
    left: str | ArrayLike | None = None,
    return_indices: bool,
) -> Array | tuple[Array, Array | None, Array | None]: ...
def nearest_symmetric(
    q: ArrayLike,
    reference: ArrayLike,
    group: str | ArrayLike | None,
    *,
    left: str | ArrayLike | None = None,
    return_indices: bool = False,
) -> Array | tuple[Array, Array | None, Array | None]:
    """The copy `l · q · g` nearest to `reference`, `(..., 4)`, over two groups.

    `group` holds the g and `left` the l. Each is a group as in `losses.symmetric`, or
    None. With `return_indices` the result is `(copy, left_index, right_index)`, with None
    for an absent group, and neither may be continuous. The identity, where K rows leave it
    out, has the index K. With the identity as reference this is SciPy's `reduce`.

    Examples:
        >>> q = qj.from_euler([100], "z", degrees=True)
        >>> print(qj.to_rotvec(qj.nearest_symmetric(q, qj.identity(), "C4"), degrees=True))
        [ 0.  0. 10.]
    """
    name = "nearest_symmetric"
    require_option(name, "return_indices", return_indices, FLAG)
    right = elements_or_name(name, "C1" if group is None else group)
    if return_indices and (is_continuous(group) or is_continuous(left)):
        raise ValueError(
            f"{name}: `return_indices` needs finite groups, for the turns of 'Cinf' and "
            "'Dinf' have no index"
        )
    found = _nearest_symmetric(q, reference, *right, *elements_or_name(name, left, "left"))
    if not return_indices:
        return found[0]
    return found[0], None if left is None else found[2], None if group is None else found[1]
