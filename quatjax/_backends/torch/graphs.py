"""A kernel's rule in a recorded graph, which keeps plain operators and no backward pass.

The kernel runs on constants, and its rule on a step that is zero but has the derivative of
the input. One step of Euler's method gives the first derivative, and one of the midpoint
method the second as well. The first order that a graph does not get right is NaN.
"""

import contextvars
import operator
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

Tensors = Sequence[Tensor]
Kernel = Callable[[Tensors], Tensors]
Rule = Callable[[Tensors, Tensors], Tensors]
"""From the inputs followed by the values, and from steps, to the values' changes."""

order_here: contextvars.ContextVar[int | None] = contextvars.ContextVar(
    "quatjax_order", default=None
)
"""Inside another kernel's expansion, how many right derivatives it needs of this one."""


def _at_order(order: int, function: Callable[..., Tensors], *args: Any) -> Tensors:
    token = order_here.set(order)
    try:
        return function(*args)
    finally:
        order_here.reset(token)


def _nan_from(order: int, zero: Tensor) -> Tensor:
    """Zero, with derivatives that are zero below this order and NaN from it on."""
    power = zero ** (order - 0.5)
    return power - power


def _zero_of(x: Tensor) -> Tensor:
    """Zero with a derivative in `x`, even where that is infinite."""
    bounded = x.tanh()
    return bounded - bounded


def without_derivatives(kernel: Kernel, inputs: Tensors) -> Tensors:
    zeros = [_zero_of(x.sum().nan_to_num(0)) for x in inputs]
    void = _nan_from(1, sum(zeros[1:], zeros[0]))
    return [y - void for y in _at_order(0, kernel, inputs)]


def expanded(kernel: Kernel, rule: Rule, inputs: Tensors, own_orders: int) -> Tensors:
    """`own_orders` counts the derivatives that are right without the rule."""
    constants, is_outermost = [x.detach() for x in inputs], order_here.get() is None
    guarded = constants
    if is_outermost:  # `run_decompositions` drops each `detach`, and leaves just the kernel
        guarded = [x - _nan_from(own_orders + 1, _zero_of(x)) for x in constants]
    values = _at_order(0, kernel, guarded)
    steps = list(map(operator.sub, inputs, constants))
    start = [*constants, *values]
    changes = _at_order(0, rule, start, steps)
    if is_outermost:
        middle = [x + 0.5 * dx for x, dx in zip(start, [*steps, *changes], strict=True)]
        changes = _at_order(1, rule, middle, [dx - _nan_from(3, dx) for dx in steps])
    return list(map(operator.add, values, changes))
