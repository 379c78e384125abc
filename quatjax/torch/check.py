"""`quatjax.check` for PyTorch functions."""

from collections.abc import Callable
from typing import Any

import torch

from quatjax.check._compare import check_points
from quatjax.check._entry import GIVEN
from quatjax.check._hard_inputs import Kind, hard_inputs
from quatjax.check._report import Report
from quatjax.torch._subject import TorchSubject

__all__ = ["assert_gradients", "gradients", "sweep"]


def gradients(f: Callable[..., Any], *args: Any, order: int = 2) -> Report:
    """Check a function of nested tensors, as `quatjax.check.gradients` does.

    First derivatives are checked in both modes, and second ones by double backward.

    Examples:
        >>> qt.check.gradients(qt.from_rotvec, torch.zeros(3))
        ok at 1 input
    """
    subject = TorchSubject("check.gradients", f, args)
    return check_points("check.gradients", order, [(subject, GIVEN, None)])


def assert_gradients(f: Callable[..., Any], *args: Any, order: int = 2) -> None:
    """`gradients` for test suites: it raises an `AssertionError` that holds the report.

    Examples:
        >>> qt.check.assert_gradients(torch.tanh, torch.tensor(0.5))
    """
    __tracebackhide__ = True
    if not (result := gradients(f, *args, order=order)):
        raise AssertionError(str(result))


def sweep(f: Callable[[torch.Tensor], Any], kind: Kind, *, order: int = 2) -> Report:
    """Check a function of one tensor on hard inputs, as `quatjax.check.sweep` does.

    Examples:
        >>> qt.check.sweep(lambda q: q[0].acos(), "quaternion", order=1).ok
        False
    """
    inputs = list(hard_inputs("check.sweep", kind))
    example = torch.tensor(inputs[-1].value, dtype=torch.get_default_dtype())
    subject = TorchSubject("check.sweep", f, [example])
    return check_points(
        "check.sweep", order, ((subject.at(x.value), x.where, x.angle) for x in inputs)
    )
