"""Seeds, and what reaches a device."""

import jax
import numpy as np
import pytest

import quatjax as qj

from assertions import close

pytest.importorskip("torch")

import torch

from quatjax._backends.torch import eager as on_torch

qt = qj.torch


def test_every_bit_of_a_seed_counts():
    keys = [1, 1 + 2**32, 1 + 2**33, 1 + 2**70, *map(jax.random.key, range(3))]
    assert len({tuple(qt.random(key).tolist()) for key in keys}) == len(keys)
    for seed in (5, 2**32 - 1):
        close(qt.random(seed), qt.random(torch.Generator().manual_seed(seed)), 0)


class Types(torch.utils._python_dispatch.TorchDispatchMode):
    """Those that operators make on `meta`."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.seen |= {x.dtype for x in on_torch.tensors_in([result]) if x.is_meta}
        return result


@pytest.mark.parametrize("times", ["list", "numpy", "float32", "int64"])
@pytest.mark.parametrize("t", ["number", "numpy", "float32", "int64"])
def test_times_put_no_float64_on_a_device(times, t):
    def made(form, values):
        if form in ("float32", "int64"):
            return torch.tensor(values, dtype=getattr(torch, form), device="meta")
        return np.array(values, float) if form == "numpy" else values

    keys = torch.ones(3, 4, device="meta")
    with Types() as types:
        result = qt.spline.interpolate(made(times, [0, 2, 5]), keys, made(t, 1))
    assert (result.device, result.dtype) == (keys.device, torch.float32)
    assert torch.float64 not in types.seen


def test_times_keep_their_digits_without_float64():
    wide, whole = (
        torch.tensor([1.3e9 + 0.25, -1e-9, np.inf], dtype=torch.float64),
        torch.tensor(1_300_000_000),
    )
    got = on_torch.elapsed_by_parts(wide, whole, torch.float32, wide.device)
    assert got.tolist() == [0.25, -1.3e9, np.inf]
    close(
        on_torch.elapsed_by_parts(wide[1], torch.tensor(0.0), torch.float32, wide.device),
        -1e-9,
        1e-16,
    )


@pytest.mark.parametrize("t", [[0.1, 0.2], np.array([0.1, 0.2]), 0.1])
def test_rates_of_a_curve_on_a_device_at_times_from_the_host(t):
    keys = torch.ones(5, 4, device="meta")
    for rate in (qt.kinematics.angular_velocity, qt.kinematics.angular_acceleration):
        found = rate(lambda time: qt.spline.bspline(keys, time), t)
        assert (found.device, found.shape) == (keys.device, (*np.shape(t), 3))
