"""`quatjax.check` for PyTorch functions."""

from collections.abc import Callable
from typing import Any

import torch

from quatjax.check._hard_inputs import Kind
from quatjax.check._procedures import at_given_input, at_hard_inputs, require_ok
from quatjax.check._report import Report
from quatjax.torch._subject import TorchSubject

__all__ = ["assert_gradients", "gradients", "sweep"]


def gradients(
    f: Callable[..., Any], *args: Any, order: int = 2, atol: float = 0.0, rtol: float = 0.0
) -> Report:
    """Check a function of nested tensors, as `quatjax.check.gradients` does.

    First derivatives are checked in both modes, and second ones by double backward.

    Examples:
        >>> qt.check.gradients(qt.from_rotvec, torch.zeros(3))
        ok at 1 input
    """
    return at_given_input(TorchSubject("check.gradients", f, args), order, atol, rtol)


def assert_gradients(
    f: Callable[..., Any], *args: Any, order: int = 2, atol: float = 0.0, rtol: float = 0.0
) -> None:
    """`gradients` for test suites: it raises an `AssertionError` that holds the report.

    Examples:
        >>> qt.check.assert_gradients(torch.tanh, torch.tensor(0.5))
    """
    __tracebackhide__ = True
    require_ok(gradients(f, *args, order=order, atol=atol, rtol=rtol))


def sweep(
    f: Callable[[torch.Tensor], Any],
    kind: Kind,
    *,
    order: int = 2,
    atol: float = 0.0,
    rtol: float = 0.0,
    progress: bool = False,
) -> Report:
    """Check a function of one tensor on hard inputs, as `quatjax.check.sweep` does.

    Examples:
        >>> qt.check.sweep(lambda q: q[0].acos(), "quaternion", order=1).ok
        False
    """
    return at_hard_inputs(
        lambda x: TorchSubject(
            "check.sweep", f, [torch.tensor(x, dtype=torch.get_default_dtype())]
        ),
        kind,
        order,
        atol,
        rtol,
        progress,
    )
