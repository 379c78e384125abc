"""The kernels of listings, built by the host's compiler and run for every thread."""

import pytest

pytest.importorskip("torch")

from quatjax._backends.torch.fusion import cuda
from quatjax._backends.torch.fusion.cuda import loops
from quatjax._compiler.cuda import elementwise

from fused import agree, qt, torch, value_and_gradient
from kernel_cases import NAMES, call_of, hold_to_the_cpu
from marks import long
from stand_in import on_the_host, run_sanitised

pytestmark = pytest.mark.slow

# Every operation, a `REPEAT`, several results, booleans and complex numbers.
SAMPLE = [
    "slerp",
    "to_su2",
    "is_close",
    "nearest_rotation",
    "pointwise",
    "second derivative",
]


@pytest.mark.parametrize(
    ("names", "dtype"),
    [
        (SAMPLE, "float32"),
        *(long(NAMES[k::4], x) for k in range(4) for x in ("float32", "float64")),
    ],
)
def test_kernels_agree_with_the_cpu_under_the_sanitisers(names, dtype):
    found = run_sanitised(
        f"for name in {names}:\n"
        f"    print(name, flush=True)\n"
        f"    kernel_cases.hold_to_the_cpu(name, torch.{dtype}, on_the_host)"
    )
    assert (found.returncode, found.stdout.splitlines()) == (0, names), found.stderr


@pytest.mark.long
def test_the_sanitiser_sees_a_thread_beyond_the_batch():
    found = run_sanitised(
        "with on_the_host() as gpu:\n"
        "    gpu.spoil('index >= count', 'index > count')\n"
        "    kernel_cases.qt.from_rotvec(torch.ones(5, 3))"
    )
    assert "heap-buffer-overflow" in found.stderr


def test_float64():
    hold_to_the_cpu("pointwise", torch.float64, on_the_host)


def test_a_long_listing_runs_in_stages_and_a_large_batch_in_parts(monkeypatch):
    monkeypatch.setattr(elementwise, "_MOST_IN_ONE_PIECE", 300)
    monkeypatch.setattr(elementwise, "_MOST_IN_A_STAGE", 300)
    monkeypatch.setattr(loops, "_MOST_PARKED", 0)
    function, arguments, _ = call_of("nearest_rotation", 300, torch.float32)
    wanted = function(*arguments)
    with on_the_host() as gpu:
        function(*arguments)
        gpu.launches.clear()
        assert function(*arguments).equal(wanted)
    stages = {x.kernel for x in gpu.launches}
    assert len(gpu.launches) == 3 * len(stages) > 3


@pytest.mark.parametrize(
    ("poses", "points"),
    [
        ((), (2, 9)),
        ((1, 5), (5,)),
        ((2, 1, 2, 1, 2), (2, 1, 2, 1)),
        ((0,), ()),
        ((7, 1), (130,)),
    ],
)
def test_broadcasts_and_many_axes(poses, points):
    arguments = [torch.randn(*poses, 7), torch.randn(*points, 3)]
    wanted = value_and_gradient(qt.se3.apply, arguments)
    with on_the_host():
        got, again = (value_and_gradient(qt.se3.apply, arguments) for _ in range(2))
    agree(got, wanted)
    assert all(map(torch.equal, got, again))


def test_what_many_elements_share_gets_kernels_of_its_own(monkeypatch):
    monkeypatch.setattr(cuda, "WORK_OF_A_LAUNCH", 0)
    arguments = [torch.randn(3, 1, 7), torch.randn(3, 200, 3)]
    wanted = value_and_gradient(qt.se3.apply, arguments)
    with on_the_host() as gpu:
        value_and_gradient(qt.se3.apply, arguments)
        gpu.launches.clear()
        agree(value_and_gradient(qt.se3.apply, arguments), wanted)
    assert [x.blocks for x in gpu.launches] == [1, 5, 1, 5, 1]


def test_offsets_beyond_32_bits():
    """Only the pages that are written take memory."""
    v = torch.empty(2**31 + 8).as_strided((3, 3), (2**30, 2)).copy_(torch.randn(3, 3))
    wanted = qt.from_rotvec(v), qt.from_rotvec(v.T)
    with on_the_host():
        agree([qt.from_rotvec(v), qt.from_rotvec(v.T)], wanted, 0)


def test_transformations_and_a_compiled_graph():
    def loss(v):
        return qt.from_rotvec(v)[..., 1].sum()

    def derivatives():
        compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
        return torch.vmap(torch.func.hessian(loss))(v), *value_and_gradient(compiled, [v])

    v = torch.randn(5, 3)
    wanted = derivatives()
    torch.compiler.reset()
    with on_the_host() as gpu:
        agree(derivatives(), wanted)
        gpu.launches.clear()
        derivatives()
    torch.compiler.reset()
    assert len(gpu.launches) > 2  # the two of the compiled graph, and more
