"""PyTorch's calls on a device: values, derivatives, layouts and sums."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

pytest.importorskip("torch")

import torch
from gpu_mocks import matmul_precision

import quatjax as qj
import quatjax.torch as qt
from quatjax._backends.torch.fusion.targets import obstacle_on
from quatjax.torch.__main__ import main

from catalogue import CASES, SIGNATURES
from fused import agree, derivatives_in_every_nesting, value_and_gradient
from gpu_checks import need_kernels, require_fusion, require_the_cpus_results, widened

pytestmark = pytest.mark.long

# Between them these have each kind of signature and each elementary function.
IN_FLOAT64 = {
    *SIGNATURES,
    *("to_rotvec", "nearest_rotation", "general_log", "sim3.exp", "sim3.log"),
    "distributions.igso3.log_prob",
}
on_each_path = pytest.mark.usefixtures("_fused_and_plain")


def test_kernels_are_used_wherever_the_extra_is_installed(cuda):
    pytest.importorskip("cuda.core")
    assert obstacle_on(cuda) is None


@pytest.mark.parametrize(
    ("case", "dtype"),
    [
        *((x, torch.float32) for x in CASES),
        *((x, torch.float64) for x in CASES if str(x) in IN_FLOAT64),
    ],
    ids=str,
)
def test_each_function_and_its_gradient(case, dtype, device):
    """The last element of the batch is a hard one."""
    if case.name.startswith("kinematics.link"):
        pytest.importorskip("webencodings")  # to read the robot
    arguments = [torch.tensor(x, dtype=dtype, device=device) for x in case.batch(7)]
    require_the_cpus_results(case.bound(qt), arguments, 512)
    is_several_calls = "parents" in case.options or "t" in case.options
    if case.is_fused and not is_several_calls:
        require_fusion(case.bound(qt), arguments)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("from_rotvec", "float32"), ("to_rotvec", "float32"), ("se3.exp", "float64")],
)
def test_three_derivatives_from_no_turn_to_a_half_turn_against_mpmath(name, dtype, device):
    pytest.importorskip("mpmath")
    import exact

    _, inputs, directions, wanted = exact.samples(name, dtype)
    x, direction = (torch.tensor(y, device=device) for y in (inputs, directions))

    def along(f):
        return lambda x: torch.func.jvp(f, (x,), (direction,))[1]

    f = exact.quatjax_maps(qt)[name]
    got = [
        g(x).cpu().numpy() for g in (f, along(f), along(along(f)), along(along(along(f))))
    ]
    worst = exact.errors(got, wanted).max(1)
    assert (worst <= 2 * np.array(exact.LIMITS)).all(), worst


def test_jacobians_and_hessians_in_each_mode_under_vmap(device):
    def derivatives(v):
        found = derivatives_in_every_nesting(qt.from_rotvec, v, 2)
        return list(found.values())

    v = torch.tensor([[0, 0, 0], [1e-4, 0, 0], [0, math.pi, 0], [0.3, -0.8, 0.5]])
    with qt.fusion(False):
        wanted = torch.vmap(derivatives)(v.double())
    agree(torch.vmap(derivatives)(v.to(device)), [x.to(device, v.dtype) for x in wanted])


def test_a_gradient_of_a_gradient(device):
    def slope(a, b):
        loss = qt.losses.squared_geodesic(a, b).sum()
        return torch.autograd.grad(loss, a, create_graph=True)

    a, b = qt.random(0, (2, 50)).to(device)
    b[0] = a[0]
    require_the_cpus_results(slope, [a, b], 256)


LAYOUTS = {
    "one element": lambda new: (new(4), new(3)),
    "none": lambda new: (new(0, 4), new(0, 3)),
    "a short tail": lambda new: (new(1025, 4), new(1025, 3)),
    "a long tail": lambda new: (new(70_655, 4), new(70_655, 3)),
    "components first": lambda new: (new(4, 333).T, new(3, 333).T),
    "steps": lambda new: (new(600, 9)[::2, 1::2], new(300, 7)[:, 4:]),
    "not aligned": lambda new: (new(401)[1:].view(100, 4), new(303)[3:].view(100, 3)),
    "expanded": lambda new: (new(4).expand(50, 4), new(50, 1).expand(50, 3)),
    "one on many": lambda new: (new(4), new(70_001, 3)),
    "each on each": lambda new: (new(129, 1, 4), new(257, 3)),
    "six axes": lambda new: (new(2, 1, 3, 1, 2, 1, 4), new(3, 1, 2, 1, 5, 3)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, device):
    arguments = LAYOUTS[layout](lambda *shape: torch.rand(shape, device=device) + 0.5)
    # The rounding errors of a shared argument's gradient add at random.
    terms = max(1, torch.broadcast_shapes(*(x.shape[:-1] for x in arguments)).numel())
    shared_by = terms / max(1, min(x.shape[:-1].numel() for x in arguments))
    require_the_cpus_results(qt.rotate, arguments, 64 * shared_by**0.5)


def test_half_types_are_computed_in_float32(device):
    for dtype in (torch.float16, torch.bfloat16):
        v = torch.randn(100, 3, device=device).to(dtype)
        agree([qt.from_rotvec(v)], [qt.from_rotvec(v.double().cpu()).to(v)], 1)


@pytest.mark.parametrize("width", [1, 4])
def test_more_numbers_than_32_bits_count(width, cuda):
    need_kernels(cuda)
    torch.cuda.empty_cache()
    if torch.cuda.mem_get_info()[0] < 20 * 2**30:
        pytest.skip("it needs 20 GiB of free memory on the GPU")
    doubled = qt.fuse("(n)")(lambda x: 2 * x)
    x = torch.empty(2**31 // width + 1001, width, device=cuda)
    places = slice(2000), slice(-2000, None), slice(None, None, 2**27 // width)
    for place in places:
        x[place] = torch.rand(x[place].shape, device=cuda)
    found = doubled(x)
    for place in places:
        assert torch.equal(found[place], 2 * x[place])
        assert torch.equal(doubled(x[place]), 2 * x[place])
    del x, found
    torch.cuda.empty_cache()  # JAX may need it next


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_division_square_roots_and_subnormals_are_exact(dtype, device, rng):
    function = qt.fuse("(),()")(lambda a, b: (a / b, a.sqrt(), a * b, a + a))
    a, b = rng.uniform(0.5, 2, (2, 10_000)).astype(dtype)
    a[::2] *= np.finfo(dtype).tiny / 64
    got = function(torch.tensor(a, device=device), torch.tensor(b, device=device))
    for x, y in zip(got, (a / b, np.sqrt(a), a * b, a + a), strict=True):
        np.testing.assert_array_equal(x.cpu().numpy(), y)


@on_each_path
def test_a_masked_nan_spoils_nothing(device):
    pose, points = torch.randn(7, device=device), torch.randn(300, 3, device=device)
    points[200:] = math.nan
    got = value_and_gradient(lambda *x: qt.se3.apply(*x)[:200], [pose, points])
    wanted = value_and_gradient(qt.se3.apply, [pose, points[:200]])
    agree([*got[:2], got[2][:200]], wanted, 1000)
    assert not got[2][200:].any()


@on_each_path
@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (qt.se3.apply, [(7,), (300_001, 3)]),
        (qt.se3.apply, [(300, 1, 7), (1000, 3)]),
        (lambda q: qt.from_matrix(qt.to_matrix(q)), [(100_000, 4)]),
    ],
    ids=["one on many", "each on each", "matrices"],
)
def test_gradients_repeat_bit_for_bit(function, shapes, device):
    arguments = [torch.randn(shape, device=device) for shape in shapes]
    first = value_and_gradient(function, arguments)
    for _ in range(5):
        assert all(map(torch.equal, value_and_gradient(function, arguments), first))


def test_a_fused_loss_with_a_tensor_that_it_closes_over(device):
    def errors(poses, points, pixels, focal):
        @qt.fuse("(7),(3),(2)")
        def error(pose, point, pixel):
            seen = qt.se3.apply(pose, point)
            gap = focal * seen[:2] / seen[2] - pixel
            return gap.square().sum().log1p() + gap[0].tanh()

        return error(poses, points, pixels)

    poses = torch.randn(5, 1, 7) + torch.tensor([0, 0, 0, 0, 0, 0, 12])
    arguments = poses, torch.randn(301, 3), torch.randn(5, 301, 2), torch.tensor(2.0)
    require_the_cpus_results(errors, [x.to(device) for x in arguments], 1000)


def head_loss(raw, target):
    return qt.losses.geodesic(qt.from_6d(raw), target)


def head_arguments(device):
    raw = qt.to_6d(qt.random(None, (1000,))) + 0.1 * torch.randn(1000, 6)
    return [raw.to(device), qt.random(None, (1000,)).to(device)]


def test_a_fused_loss_and_its_gradient_take_few_launches(cuda):
    def launches(call):
        with torch.profiler.profile(acc_events=True) as seen:
            call()
            torch.cuda.synchronize()
        on_device = torch.autograd.DeviceType.CUDA
        return [x.name for x in seen.events() if x.device_type == on_device]

    def step():
        return torch.autograd.grad(loss(raw, target), raw, weights)

    need_kernels(cuda)
    loss, (raw, target) = qt.fuse("(6),(4)")(head_loss), head_arguments(cuda)
    raw, weights = raw.requires_grad_(), torch.ones(len(raw), device=cuda)
    step()
    if not launches(weights.sin):
        pytest.skip("PyTorch's profiler cannot see the GPU")
    # For the backward pass it keeps a copy of each argument.
    kernels = [x for x in launches(step) if "memcpy" not in x.lower()]
    assert 2 <= len(kernels) <= 5, kernels


@pytest.mark.parametrize("rounding", ["TF32", "autocast"])
@pytest.mark.parametrize("count", [33, 20_000])
def test_nothing_rounds_a_head(rounding, count, device):
    def results(head, features, target):
        leaves = [features.requires_grad_(), head.weight, head.bias]
        with torch.autocast(device.type, enabled=rounding == "autocast"):
            raw, loss = head.raw(features), head.loss(features, target)
        return raw, loss, *torch.autograd.grad(loss.sum(), leaves)

    head = qt.nn.RotationHead(256)
    torch.nn.init.normal_(head.weight, std=0.1)
    arguments = torch.randn(count, 256), qt.random(None, (count,))
    with qt.fusion(False):
        wanted = results(copy.deepcopy(head).double(), *widened(arguments))
    with matmul_precision("high" if rounding == "TF32" else "highest"):
        got = results(head.to(device), *(x.to(device) for x in arguments))
    assert {x.dtype for x in got} == {torch.float32}
    for x, y in zip(widened(got), widened(wanted), strict=True):
        assert (x - y).norm() < 2e-5 * y.norm()  # TF32 keeps 11 bits, which gives 3e-4


def test_threads_that_have_not_used_the_device(device):
    """Some share the first use of a kernel. On CUDA its gradient has yet another thread."""
    function = qt.fuse("(3)")(lambda v: qt.from_euler(v, "yzy") * v[0])
    batches = [[torch.randn(500, 3, device=device)] for _ in range(4)]
    for _ in range(2):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(require_the_cpus_results, [function] * 4, batches))
    require_fusion(function, batches[0])


def test_a_device_that_is_not_the_current_one(cuda):
    if torch.cuda.device_count() < 2:
        pytest.skip("there is one GPU")
    for index in (0, 1, 0):
        arguments = [torch.rand(shape, device=f"cuda:{index}") for shape in (4, (900, 3))]
        require_the_cpus_results(qt.rotate, arguments, 2000)
        assert torch.cuda.current_device() == 0
    with pytest.raises((RuntimeError, ValueError), match="device"):
        qt.rotate(arguments[0], arguments[1].to("cuda:1"))


@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
def test_torch_compile(mode, device):
    """The second mode warms up, then captures a graph, and then replays it."""

    def loss(raw, target):
        turned = qt.multiply(target, qt.from_euler(0.1 * raw[:, :3], seq))
        return qt.losses.chordal(qt.from_6d(raw), turned)

    seq = "xzy" if mode == "default" else "zxy"  # so that a first use is in each
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, mode=mode)
    for _ in range(4):
        torch.compiler.cudagraph_mark_step_begin()
        arguments = head_arguments(device)
        got = [x.clone() for x in value_and_gradient(compiled, arguments)]
        with qt.fusion(False):
            agree(got, value_and_gradient(loss, arguments), 256)
    torch.compiler.reset()


def test_a_jax_function_on_tensors(device, jax_device_named):
    jax_device_named(device.type)
    v = torch.randn(100, 3, device=device)
    v[0] = 0
    wrapped = qt.wrap(lambda v: qj.to_matrix(qj.from_rotvec(v)))
    wanted = value_and_gradient(lambda v: qt.to_matrix(qt.from_rotvec(v)), [v])
    agree(value_and_gradient(wrapped, [v]), wanted)


def test_the_command_that_checks_a_device(device, capsys):
    need_kernels(device)
    status = main(["--device", device.type])
    output = capsys.readouterr().out
    assert (status, "calls agree" in output) == (0, True), output
