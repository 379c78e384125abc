"""Preconditioned conjugate gradients, on flat vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

from quatjax._solver.levenberg.control_flow import ControlFlow


class Progress(NamedTuple):
    x: Any
    relative_residual: Any
    """The squared residual, in the preconditioner's norm, over that at the start."""
    count: Any


def conjugate_gradients(
    product: Callable[[Any], Any],
    precondition: Callable[[Any], Any],
    rhs: Any,
    is_done: Callable[[Progress], Any],
    flow: ControlFlow,
) -> Progress:
    """Solve `product(x) = rhs` until `is_done`, or until it breaks down."""
    xp = flow.xp
    # At its own scale the squares of a small right-hand side would underflow.
    size = abs(rhs).max(initial=0)
    rhs = rhs / xp.where(size == 0, 1, size)
    direction = precondition(rhs)
    first = (rhs * direction).sum()

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        (x, relative_residual, count), residual, direction = state
        image = product(direction)
        length = relative_residual * first / (direction * image).sum()
        residual = residual - length * image
        preferred = precondition(residual)
        new = (residual * preferred).sum() / first
        progress = Progress(x + (length * size) * direction, new, count + 1)
        return progress, residual, preferred + (new / relative_residual) * direction

    start = Progress(
        rhs * 0,
        xp.where(first == 0, 0, first / xp.where(first == 0, 1, first)),
        xp.asarray(0),
    )
    last: Progress = flow.while_loop(
        lambda state: (
            (abs(state[0].relative_residual) > 0) & xp.logical_not(is_done(state[0]))
        ),
        step,
        (start, rhs, direction),
    )[0]
    return last
