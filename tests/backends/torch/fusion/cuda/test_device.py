"""The real NVRTC and `cuda.core`, on a stand-in for the driver."""

import gc
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

pytest.importorskip("torch")

from quatjax._backends.torch.fusion import binding, stages, targets
from quatjax._backends.torch.fusion.cuda import device

from fused import agree, qt, runs_arithmetic, torch, value_and_gradient
from kernel_cases import NAMES, call_of
from marks import long, sweep
from ptx import inexact_instructions, multiply_adds, ptx_of
from stand_in import on_the_host, stand_in

pytestmark = pytest.mark.slow


def sources_of(name, dtype):
    function, arguments, _ = call_of(name, 2, dtype)
    with on_the_host(is_fresh=True) as gpu:
        value_and_gradient(function, arguments)
    return [source for (source,) in gpu.sources]


@sweep("name", NAMES, ["pointwise"])
@pytest.mark.parametrize("dtype", [torch.float32, long(torch.float64)], ids=str)
def test_nvrtc_keeps_the_arithmetic_as_it_is(name, dtype):
    for source in sources_of(name, dtype):
        for architecture in "sm_80", "sm_90":
            assert device.machine_code([source], architecture).code.startswith(b"\x7fELF")
            ptx = ptx_of([source], architecture)
            assert inexact_instructions(ptx) == set()
            assert multiply_adds(ptx) <= len(re.findall(r"= fmaf?\(", source))


@pytest.mark.parametrize(
    ("option", "instruction"),
    [
        ("ftz", "mul.rn.ftz.f32"),
        ("prec_div", "div.full.f32"),
        ("prec_sqrt", "sqrt.approx.f32"),
        ("fma", "mul.f32"),
    ],
)
def test_the_search_of_the_ptx_finds_each_shortcut(option, instruction, monkeypatch):
    with on_the_host():
        monkeypatch.setitem(device.OPTIONS, option, not device.OPTIONS[option])
        source = "__global__ void kernel(float* x) { *x = sqrtf(x[0] * x[1]) / x[2]; }"
        assert instruction in inexact_instructions(ptx_of([source], "sm_80"))


@pytest.fixture
def gpu():
    with stand_in() as found:
        qt.from_rotvec(torch.ones(3))
        found.launches.clear()
        yield found


def test_a_call_and_its_gradient_are_a_launch_each(gpu):
    arguments = [torch.randn(200, 3)]
    with qt.fusion(False):
        wanted = value_and_gradient(qt.from_rotvec, arguments)
    value_and_gradient(qt.from_rotvec, arguments)
    gpu.launches.clear()
    agree(value_and_gradient(qt.from_rotvec, arguments), wanted)
    assert [(x.blocks, x.threads) for x in gpu.launches] == [(2, 128)] * 2
    assert not runs_arithmetic(lambda: qt.from_rotvec(*arguments))


def test_a_launch_takes_the_current_stream(gpu):
    for gpu.stream in 0, 0x7F00_0000_1000, 0x7F00_0000_2000:
        qt.from_rotvec(torch.ones(3))
    legacy = 1
    assert [x.stream for x in gpu.launches] == [legacy, 0x7F00_0000_1000, 0x7F00_0000_2000]


def test_a_launch_takes_the_device_of_its_tensors_and_leaves_the_current_one(gpu):
    gpu.index = 1
    qt.from_rotvec(torch.ones(3))
    assert len(gpu.launches) > 1  # for it is checked there too
    assert {x.device for x in gpu.launches} == {1}
    assert gpu.exchange_device(0) == 0
    assert gpu.architectures[-1] == "sm_80"


def test_new_threads_launch_at_once(gpu):
    v, together = torch.randn(4, 50, 3), threading.Barrier(4)

    def call(v):
        together.wait()
        return qt.from_rotvec(v), qt.from_mrp(v)  # the second is a first use

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(call, v))
    with qt.fusion(False):
        agree(
            map(torch.stack, zip(*found, strict=True)), [qt.from_rotvec(v), qt.from_mrp(v)]
        )


def test_a_captured_launch_replays_after_every_cache_has_been_emptied():
    v = torch.zeros(5, 3)
    with stand_in() as gpu:
        qt.from_rotvec(v)
        unloads = gpu.unloads
        with gpu.capture() as replay:
            q = qt.from_rotvec(v)
    stages.loop_of.cache_clear()
    binding._program.cache_clear()
    gc.collect()
    v.normal_()
    replay()
    assert q.equal(qt.from_rotvec(v))
    assert gpu.unloads == unloads


def test_rocm_and_a_missing_extra_stay_on_operators(monkeypatch):
    assert targets.target_for(torch.device("cuda")) is targets.cuda
    assert targets.target_for(torch.device("mps")) is None
    monkeypatch.setattr(device.importlib.metadata, "distributions", lambda name: [])
    assert "`cuda12` and `cuda13`" in device.obstacle.__wrapped__()
    monkeypatch.setattr(torch.version, "hip", "7.0")
    assert "ROCm" in device.obstacle.__wrapped__()
