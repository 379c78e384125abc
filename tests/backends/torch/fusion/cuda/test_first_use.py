"""A kernel that is wrong, or cannot be built or launched, never gives a user a result."""

import pytest

from quatjax._backends.torch.fusion.cuda import device, first_use, reference

from fused import agree, on_the_plain_path, qt, runs_arithmetic, torch, value_and_gradient
from kernel_cases import reprojection
from stand_in import on_the_host, stand_in

pytestmark = pytest.mark.slow


@pytest.fixture
def gpu():
    """The small kernel that checks use has been built, so only later ones are spoilt."""
    with on_the_host() as found:
        qt.conjugate(torch.ones(4))
        yield found


def runs_on_operators(function, arguments, cause):
    with pytest.warns(UserWarning, match=f"(?s){first_use.WARNING}.*{cause}") as caught:
        found = [value_and_gradient(function, arguments) for _ in range(2)]
    assert len(caught) == 1
    for got in found:
        agree(got, on_the_plain_path(function, arguments))


FAULTS = {
    "a sign": (" - v", " + v"),
    "a division that is off by a few bits": (" / v", " * 1.0000002f / v"),
    "flushed subnormals": (r"(input\d\[.*\]);", r"fabsf(\1) < 0x1p-126f ? 0 : \1;"),
    "NaN that is read as 0": (r"(input\d\[.*\]);", r"\1 == \1 ? \1 : 0;"),
    "a wrong sine of huge angles": (r"sinf\(x\)", "x"),
    "a tail that is left out": ("index >= count", "index >= count / 128 * 128"),
    "a tail that runs over": (r"if \(index >= count\) return;", ""),
    "a stride that is taken for 1": (r"\* step0_0", ""),
    "an axis that is left out": (r"place3 \* stride0_3", "0"),
    "a wrong block": (r"blockIdx.x \* 128", "blockIdx.x * 64"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_kernel_is_caught(fault, gpu):
    gpu.spoil(*FAULTS[fault])
    v = torch.randn(40, 3)
    with pytest.warns(UserWarning, match="on hard inputs .* differ from PyTorch's"):
        found = qt.from_rotvec(v)
    gpu.launches.clear()
    assert qt.from_rotvec(v).equal(found)
    assert not gpu.launches
    with qt.fusion(False):
        agree([found], [qt.from_rotvec(v)])


def test_a_wrong_gradient_beside_a_right_value(gpu):
    arguments = [torch.randn(9, 7), torch.randn(3), torch.randn(9, 2)]
    reprojection(*arguments)
    gpu.spoil(" - v", " + v")
    runs_on_operators(reprojection, arguments, "WrongResultError")
    assert not runs_arithmetic(lambda: reprojection(*arguments))


def test_a_wrong_sine_in_every_kernel(gpu):
    reference._inexact_kernel.cache_clear()
    gpu.spoil(r"sinf\(x\)", "sinf(x) * 1.0001f")
    runs_on_operators(qt.from_mrp, [torch.randn(9, 3)], "WrongResultError")


def test_a_kernel_that_does_not_compile():
    with stand_in() as gpu:
        gpu.spoil("return;", "return NAN;")
        runs_on_operators(qt.from_mrp, [torch.randn(9, 3)], '"NAN" is undefined')


def test_a_broken_install(gpu, monkeypatch):
    monkeypatch.setattr(device, "_core", lambda: __import__("cuda.core.missing"))
    runs_on_operators(qt.from_mrp, [torch.randn(9, 3)], "No module named")


@pytest.mark.parametrize("is_first", [True, False])
def test_a_launch_that_the_driver_refuses(is_first, gpu):
    arguments = [torch.randn(9, 3)]
    if not is_first:
        value_and_gradient(qt.from_mrp, arguments)
    gpu.refuses_launches = True
    runs_on_operators(qt.from_mrp, arguments, "CUDA_ERROR_INVALID_VALUE|stand-in")
    gpu.refuses_launches = False
    assert runs_arithmetic(lambda: qt.from_mrp(*arguments)) == is_first


def test_a_first_use_in_a_capture_takes_operators_and_a_later_one_the_kernel(gpu):
    arguments = [torch.randn(9, 3)]
    gpu.launches.clear()
    with gpu.capture():
        found = value_and_gradient(qt.from_mrp, arguments)
    assert not gpu.launches
    agree(found, value_and_gradient(qt.from_mrp, arguments))
    assert not runs_arithmetic(lambda: qt.from_mrp(*arguments))


def test_tensors_on_two_devices_reach_no_kernel(gpu, monkeypatch):
    q, v = torch.randn(9, 4), torch.randn(9, 3)
    wanted = qt.rotate(q, v)
    monkeypatch.setattr(device, "index_of", lambda x: -(x is v))
    gpu.launches.clear()
    agree([qt.rotate(q, v)], [wanted])
    assert not gpu.launches


@pytest.mark.parametrize(
    "context",
    [torch.inference_mode, lambda: torch.autocast("cpu"), lambda: torch.device("meta")],
)
def test_a_check_passes_in_any_context_and_draws_no_random_numbers(context, gpu):
    v = torch.randn(9, 3)
    state = torch.get_rng_state()
    with context():
        found = qt.from_rotvec(v)
    assert found.equal(qt.from_rotvec(v))
    assert torch.get_rng_state().equal(state)
    assert not first_use.failures
