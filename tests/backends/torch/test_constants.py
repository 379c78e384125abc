"""Numbers from the host: kept, and safe beside CUDA graphs and streams."""

import threading
import weakref

import numpy as np
import pytest
from gpu_mocks import copies_to_meta, side_stream, torch

import quatjax as qj
from quatjax._backends.torch import constants, eager
from quatjax._backends.torch.fusion import launch

from assertions import close
from catalogue import CASES, SIGNATURES
from marks import sweep

qt = qj.torch
CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def _cold_caches(monkeypatch):
    monkeypatch.setattr(constants, "_captured", {})
    monkeypatch.setattr(
        constants, "_constant", constants._keeping(99, constants._of_numbers)
    )
    monkeypatch.setattr(constants, "_argument", constants._keeping(4, constants._of_bytes))


def kept_list(number):
    return constants.array_on(np.array([number, 1.0]), torch.float32, CPU)


def kept_table(number):
    return constants.constant_on((number, 1), torch.int64, CPU)


@pytest.mark.parametrize("kept", [kept_list, kept_table])
def test_only_what_a_capture_has_seen_outlives_the_cache(kept):
    seen, unseen = weakref.ref(kept(-1)), weakref.ref(kept(-2))
    with side_stream(is_capturing=True):
        assert kept(-1) is seen()
    for number in range(100):
        kept(number)
    assert unseen() is None
    assert seen().tolist() == [-1, 1]
    with side_stream(is_capturing=True):
        assert kept(-1) is seen()


@pytest.mark.parametrize("kept", [kept_list, kept_table])
def test_what_a_capture_writes_is_not_kept(kept):
    with side_stream(is_capturing=True):
        kept(7).zero_()  # as it is before a replay
    assert kept(7).tolist() == [7, 1]


@pytest.mark.parametrize("dtype", ["bool", "int64", "float32", "float64", "complex64"])
@pytest.mark.parametrize("shape", [(0, 4), (1,), (3,), (5, 3), (1100, 4)])
def test_kernels_write_every_bit(dtype, shape, rng):
    x = rng.choice([0.0, -0.0, 0.1, -3.0, 1e-40, 2.0**62], shape).astype(dtype)
    with side_stream(is_capturing=True):
        found = constants.array_on(x, getattr(torch, dtype), CPU)
    assert (found.shape, found.numpy().tobytes()) == (shape, x.tobytes())


def test_on_a_side_stream_it_is_made_elsewhere_and_each_use_is_noted():
    threads = []

    def make(_device, size):
        threads.append(threading.current_thread())
        return torch.ones(size)

    kept = constants._keeping(4, make)
    with side_stream() as used:
        first, second = kept(CPU, 2), kept(CPU, 2)
        assert len(threads) == 1
        assert threads[0] is not threading.current_thread()
        assert first is second is used[0] is used[1]
        with pytest.raises(RuntimeError, match="negative"):
            kept(CPU, -1)


def with_gradient(function, arguments):
    found = function(*arguments)
    found = [abs(1 * x).sum() for x in (found if isinstance(found, tuple) else [found])]
    moving = [x for x in found if x.requires_grad]
    return *found, *(torch.autograd.grad(moving, arguments) if moving else ())


@sweep("case", [x for x in CASES if x.per_element], SIGNATURES)
@qt.fusion(False)
def test_a_first_use_in_a_capture_copies_nothing(case):
    on_meta, on_cpu = (
        [torch.tensor(x, device=device, requires_grad=True) for x in case.batch(2)]
        for device in ("meta", "cpu")
    )
    with side_stream(is_capturing=True), copies_to_meta() as copies:
        with_gradient(case.bound(qt), on_meta)
        got = with_gradient(case.bound(qt), on_cpu)
    assert not copies
    torch.testing.assert_close(got, with_gradient(case.bound(qt), on_cpu), rtol=0, atol=0)


SCALE, SHIFT, TABLE = torch.tensor(2.0), torch.ones(3), torch.randn(200, 3)
_fused = qt.fuse("(4),(3),()")(
    lambda q, v, t: qt.rotate(q, v * SCALE + SHIFT + TABLE[7])[[2, 0, 0]] * t
)
HEAD = qt.nn.RotationHead(4, device="meta")
FROM_THE_HOST = {
    "a named group": lambda q: qt.losses.symmetric(q, q, "O"),
    "a list": lambda q: qt.rotate(q, [1, 2, 3]),
    "an array": lambda q: qt.multiply(q, np.eye(4)[:3]),
    "a scalar on the CPU": lambda q: qt.slerp(q, q, SCALE),
    "a head": lambda q: HEAD.loss(q, q, group="C100"),
    "times": lambda q: qt.spline.interpolate([0, 1, 3], q, np.array([0.5, 2])),
    "fuse": lambda q: _fused(q, [1, 2, 3], 0.5),
    "fuse with a scalar on the CPU": lambda q: _fused(q, q[:, 1:], SCALE),
}


@pytest.mark.parametrize("name", FROM_THE_HOST)
def test_arguments_are_copied_once_and_never_in_a_capture(name):
    q = torch.ones(3, 4, device="meta", requires_grad=True)
    with copies_to_meta() as copies:
        with side_stream(is_capturing=True):
            with_gradient(FROM_THE_HOST[name], [q])
        assert not copies
        with torch.inference_mode():
            FROM_THE_HOST[name](q)
        assert copies
        with_gradient(FROM_THE_HOST[name], [q])
        copies.clear()
        with_gradient(FROM_THE_HOST[name], [q])
        assert not copies


def test_an_identity_on_a_gpu_is_copied_once_and_is_its_own(monkeypatch):
    monkeypatch.setattr(eager, "default_gpu", lambda: torch.device("meta"))
    with copies_to_meta() as copies:
        found = [qt.se3.identity() for _ in range(3)]
    assert found[0].is_meta
    assert copies == [(7,)]
    monkeypatch.setattr(eager, "default_gpu", lambda: CPU)
    qt.symmetry_group("D2").zero_()
    assert qt.symmetry_group("D2").any()


def test_a_fused_function_reads_no_device_in_a_capture(monkeypatch):
    order, x = torch.tensor([2, 0]), torch.randn(5, 3)

    def scaled(weight):
        return qt.fuse("(3)")(lambda v: v[order].clamp(min=weight) * weight)(x)

    def by_operators(program, batches, *_):  # as for a kernel that is not yet built
        return lambda tensors: launch.on_operators(program, batches, tensors)

    monkeypatch.setattr("quatjax._backends.torch.fusion.plans.launcher", by_operators)
    monkeypatch.setattr("quatjax.torch._fuse.formulas.warn_of_operators", lambda *_: None)
    read, tolist = [], torch.Tensor.tolist
    with side_stream(is_capturing=True):
        scaled(0.1)
        monkeypatch.setattr(
            torch.Tensor, "tolist", lambda t: read.append(tolist(t)) or read[-1]
        )
        for weight in (0.25, 0.5):
            close(scaled(weight), x[:, [2, 0]].clamp(min=weight) * weight)
    assert [0.5, 0.5] not in read
