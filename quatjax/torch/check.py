"""`quatjax.check` for PyTorch functions."""

from collections.abc import Callable
from typing import Any

import torch

from quatjax._api.host import Floats
from quatjax.check._hard_inputs import Kind
from quatjax.check._procedures import at_given_input, at_hard_inputs, require_ok
from quatjax.check._report import Report
from quatjax.torch._checking.subject import TorchSubject

__all__ = ["assert_gradients", "gradients", "sweep"]


def gradients(
    f: Callable[..., Any],
    *args: Any,
    order: int = 2,
    atol: float = 0.0,
    rtol: float = 0.0,
    progress: bool = False,
) -> Report:
    """Check a function of nested tensors, as `quatjax.check.gradients` does.

    First derivatives are checked in both modes, and second ones by double backward.

    Examples:
        >>> qt.check.gradients(qt.from_rotvec, torch.zeros(3))
        ok at 1 input
    """
    return at_given_input(
        lambda: TorchSubject("check.gradients", f, args), order, atol, rtol, progress
    )


def assert_gradients(
    f: Callable[..., Any],
    *args: Any,
    order: int = 2,
    atol: float = 0.0,
    rtol: float = 0.0,
    progress: bool = False,
) -> None:
    """`gradients` for test suites: it raises an `AssertionError` that holds the report.

    Examples:
        >>> qt.check.assert_gradients(torch.tanh, torch.tensor(0.5))
    """
    __tracebackhide__ = True
    require_ok(gradients(f, *args, order=order, atol=atol, rtol=rtol, progress=progress))


def sweep(
    f: Callable[[torch.Tensor], Any],
    kind: Kind,
    *,
    order: int = 2,
    atol: float = 0.0,
    rtol: float = 0.0,
    batched: bool = False,
    progress: bool = False,
) -> Report:
    """Check a function of one tensor on hard inputs, as `quatjax.check.sweep` does.

    Examples:
        >>> qt.check.sweep(lambda q: q[0].acos(), "quaternion", order=1).ok
        False
    """
    return at_hard_inputs(_of_one_tensor, f, kind, order, atol, rtol, batched, progress)


def _of_one_tensor(f: Callable[[torch.Tensor], Any], x: Floats) -> TorchSubject:
    return TorchSubject(
        "check.sweep", f, [torch.tensor(x, dtype=torch.get_default_dtype())]
    )
