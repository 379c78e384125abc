"""Compare fused and plain calls on one device, in value and gradient, and time them."""

import argparse
import math
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import quatjax.torch as qt
from quatjax._backends.torch.fusion.cuda.first_use import WARNING, failures
from quatjax._backends.torch.fusion.cuda.reference import WrongResultError
from quatjax._backends.torch.fusion.targets import obstacle_on
from quatjax.check._hard_inputs import Kind, hard_inputs

# In epsilons of max(1, an element's largest number). Each path may be off by 16, and
# some of the calls are two in a row.
_MOST_ERROR = 64
_TIMED_SIZES = 64, 65_536
_TURN = [0.9, 0.1, -0.3, 0.2]


class _Call(NamedTuple):
    name: str
    kind: Kind
    function: Callable[..., Tensor]
    shared: Sequence[Any] = ()
    """Further arguments, which are broadcast."""


# Between them these use every operation of a loop. A rotation whose sign could go either
# way at a half turn is compared as its matrix.
_CALLS = [
    _Call("from_rotvec", "rotvec", qt.from_rotvec),
    _Call("to_rotvec", "quaternion", qt.to_rotvec),
    _Call("from_euler", "rotvec", lambda x: qt.from_euler(x, "xyz")),
    _Call("from_matrix", "matrix", lambda m: qt.to_matrix(qt.from_matrix(m))),
    _Call("nearest_rotation", "matrix", lambda m: qt.to_matrix(qt.nearest_rotation(m))),
    _Call("slerp", "quaternion", lambda q, a, t: qt.slerp(a, q, t), [_TURN, 0.3]),
    _Call("losses.geodesic", "quaternion", lambda q: qt.losses.geodesic(q, [1, 0, 0, 0])),
    _Call(
        "project_to_geodesic",
        "quaternion",
        lambda *x: qt.project_to_geodesic(*x)[1],
        [[1, 2, 3]],
    ),
    _Call("se3.apply", "pose", qt.se3.apply, [[0.5, -2, 1]]),
    _Call("sim3.exp", "similarity_twist", qt.sim3.exp),
    _Call("sim3.log", "similarity", qt.sim3.log),
]


def _obstacle(device: torch.device) -> str | None:
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        return "PyTorch finds no such device"
    return obstacle_on(device)


def _arguments(call: _Call, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    # Without an angle a matrix is no rotation, and may have no one right answer.
    rows = [x.value for x in hard_inputs(call.name, call.kind) if x.angle is not None]
    return [
        torch.tensor(x, dtype=dtype, device=device) for x in (np.array(rows), *call.shared)
    ]


def _value_and_gradient(call: _Call, arguments: list[Tensor], fuses: bool) -> list[Tensor]:
    leaves = [x.detach().requires_grad_() for x in arguments]
    with qt.fusion(fuses):
        value = call.function(*leaves)
    weights = torch.arange(value.numel(), dtype=value.dtype, device=value.device).cos()
    return [value.detach(), *torch.autograd.grad(value, leaves, weights.view_as(value))]


def _errors(call: _Call, arguments: list[Tensor]) -> Iterator[float]:
    """Of the value, and of each gradient. A NaN on either path is an infinite one."""
    count = len(arguments[0])
    pairs = zip(
        *(_value_and_gradient(call, arguments, x) for x in (True, False)), strict=True
    )
    for k, (got, wanted) in enumerate(pairs):
        # A shared argument's gradient is a sum, whose rounding errors add at random.
        rows, least = (count, 1.0) if k < 2 else (1, math.sqrt(count))
        sizes = wanted.reshape(rows, -1).abs().amax(1, keepdim=True).clamp(min=least)
        gaps = (got - wanted).reshape(rows, -1).abs() / sizes / torch.finfo(got.dtype).eps
        yield gaps.nan_to_num(math.inf, math.inf).max().item()


def _speed_up(call: _Call, arguments: list[Tensor], size: int) -> float:
    first, *shared = arguments
    batch = first[torch.arange(size, device=first.device) % len(first)]
    leaves = [x.requires_grad_() for x in (batch, *shared)]

    def seconds(fuses: bool) -> float:
        start = time.perf_counter()
        with qt.fusion(fuses):
            gradients = torch.autograd.grad(call.function(*leaves).sum(), leaves)
        gradients[0].flatten()[0].item()  # waits for the device
        return time.perf_counter() - start

    return statistics.median(seconds(False) / seconds(True) for _ in range(3))


def _report(device: torch.device) -> float:
    """Prints a table, and returns its worst error."""
    print("The worst error in machine epsilons, and the speed-up with the gradient:\n")
    print(
        f"{'':20}{'float32':>9}{'float64':>9}",
        *(f"{f'at {n:,}':>10}" for n in _TIMED_SIZES),
    )
    worst = 0.0
    for call in _CALLS:
        narrow, wide = (_arguments(call, x, device) for x in (torch.float32, torch.float64))
        errors = [max(_errors(call, x)) for x in (narrow, wide)]
        ratios = (f"{_speed_up(call, narrow, size):9.1f}x" for size in _TIMED_SIZES)
        print(f"{call.name:20}{errors[0]:9.3g}{errors[1]:9.3g}", *ratios, flush=True)
        worst = max(worst, *errors)
    return worst


def _examined(device: torch.device) -> int:
    """The exit status."""
    failures.clear()
    if (reason := _obstacle(device)) is None:
        _value_and_gradient(_CALLS[0], _arguments(_CALLS[0], torch.float32, device), True)
        reason = next(iter(failures), None)
    if reason is not None:
        print(f"Fusion is not possible on {device}: {reason}.")
        print("Calls there run on PyTorch's own operators.")
        return 0
    print(f"Fusion is possible on {device}.")
    worst = _report(device)
    for failure in failures:
        print(f"A kernel could not be used, so its call was not fused: {failure}")
    verdict = "Fused and plain calls agree" if worst <= _MOST_ERROR else "MISMATCH"
    print(
        f"\n{verdict}: the worst error is {worst:.3g} epsilons, of {_MOST_ERROR} allowed."
    )
    return int(worst > _MOST_ERROR)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m quatjax.torch", description=__doc__)
    parser.add_argument("--device", default="cpu", help="such as cpu, cuda or cuda:1")
    try:
        device = torch.device(parser.parse_args(argv).device)
    except RuntimeError as error:
        parser.error(f"--device: {error}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", WARNING)  # each cause is printed
        status = _examined(device)
    return int(status or WrongResultError in failures.values())


if __name__ == "__main__":
    sys.exit(main())
