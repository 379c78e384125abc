"""A kernel that is wrong, or cannot be built or launched, never gives a user a result."""

import contextlib

import pytest

pytest.importorskip("torch")

from quatjax._backends.torch.fusion.cuda import device, first_use, reference

from fused import agree, on_the_plain_path, qt, runs_arithmetic, torch, value_and_gradient
from kernel_cases import reprojection
from marks import long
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


@pytest.mark.parametrize("backend", ["aot_eager", long("inductor")])
@pytest.mark.parametrize("trouble", [None, "a wrong kernel", "a capture"])
def test_a_first_use_inside_a_compiled_graph(trouble, backend, gpu):
    """There PyTorch has turned autograd and `torch.func` off, which operators need."""

    def loss(pose, points, pixels):
        return reprojection(pose, points, pixels) + qt.se3.log(pose).sum()

    arguments = [torch.randn(7), torch.randn(9, 3), torch.randn(9, 2)]
    wanted = on_the_plain_path(loss, arguments)
    torch.compiler.reset()
    compiled = torch.compile(loss, backend=backend, fullgraph=True)
    expectation = contextlib.nullcontext()
    if trouble == "a wrong kernel":
        gpu.spoil(" - v", " + v")
        expectation = pytest.warns(UserWarning, match=first_use.WARNING)
    gpu.is_capturing = trouble == "a capture"
    with expectation:
        for _ in range(2):
            gpu.launches.clear()
            agree(value_and_gradient(compiled, arguments), wanted, 256)
    torch.compiler.reset()
    assert len(gpu.launches) == (0 if trouble else 4)


def test_operators_take_a_kernel_s_place_under_each_transformation(gpu):
    def results():
        def first(v):
            return qt.from_mrp(v)[..., 1].sum()

        with torch.inference_mode():
            value = qt.from_mrp(v)
        with torch.autograd.forward_ad.dual_level():
            dual = qt.from_mrp(torch.autograd.forward_ad.make_dual(v, v + 1))
            tangent = torch.autograd.forward_ad.unpack_dual(dual).tangent
        vectorized = torch.autograd.functional.hessian(first, v, vectorize=True)
        return value, tangent, vectorized, torch.vmap(torch.func.hessian(first))(v)

    v = torch.randn(4, 3)
    with qt.fusion(False):
        wanted = results()
    with gpu.capture():
        agree(results(), wanted)
