"""A list of parents: its checks, and the jumps that cross it in few rounds."""

import functools
import operator
from typing import Any, TypeAlias

import numpy as np

Parents: TypeAlias = tuple[int, ...]

_UNSIGNED_ROOTS = 2**32 - 1, 2**64 - 1  # −1 in an unsigned array, as SMPL's files have it


def parents_as_numbers(function: str, parents: Any) -> Parents:
    try:
        entries = parents.tolist() if hasattr(parents, "tolist") else parents
        numbers = tuple(map(operator.index, entries))
    except (TypeError, RuntimeError):  # PyTorch's tracers raise the second
        raise TypeError(
            f"{function}: `parents` must be a flat list of integers that is known when the "
            "call is traced (close over it, make it static, or give a Python list in place "
            f"of a module's buffer), got {parents!r:.100}"
        ) from None
    return tuple(-1 if x in _UNSIGNED_ROOTS else x for x in numbers)


def grounded(function: str, parents: Parents, joints: int) -> Parents:
    """The parents of a checked forest, as rows of an array whose row 0 is the ground."""
    if len(parents) != joints:
        raise ValueError(
            f"{function}: `parents` must have an entry for each of the {joints} joints "
            f"along axis -2, got {len(parents)}"
        )
    for joint, parent in enumerate(parents):
        if not -1 <= parent < joints:
            raise ValueError(
                f"{function}: `parents` must be from 0 to {joints - 1}, or -1 for a root, "
                f"got {parent} at joint {joint}, which is out of range"
            )
    rows = (0, *(parent + 1 for parent in parents))
    if len(rounds := jumps(rows)) > len(rows).bit_length():
        raise ValueError(
            f"{function}: `parents` must be a forest, with -1 for each root, got a cycle "
            f"through joint {max(rounds[-1]) - 1}"
        )
    return rows


@functools.lru_cache(64)
def jumps(parents: Parents) -> tuple[Parents, ...]:
    """Each row's ancestor 1, 2, 4, … steps up, until all have reached the ground.

    Only a cycle outlasts log₂ J rounds. One more is then given, and it lands on the cycle.
    """
    up = np.array(parents)
    rounds: list[Parents] = []
    while up.any() and len(rounds) <= len(parents).bit_length():
        rounds.append(tuple(up.tolist()))
        up = up[up]
    return tuple(rounds)


@functools.lru_cache(64)
def from_the_roots(parents: Parents) -> Parents:
    """The rows but the ground, each after its parent."""
    depths = (np.arange(len(parents)) > 0).astype(int)
    for up in jumps(parents):
        depths = depths + depths[list(up)]
    return tuple(np.argsort(depths)[1:].tolist())
