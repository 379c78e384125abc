import math
import sys

import numpy as np
import pytest

from assertions import close
from fused import agree, on_the_plain_path, qt, runs_arithmetic, torch, value_and_gradient
from loops import Loop, scattered
from processes import run

CALLS = [
    (qt.slerp, [(4,), (4,), ()]),
    (qt.se3.apply, [(7,), (3,)]),
    (qt.distributions.fisher.log_prob, [(4,), (3, 3)]),
    (qt.se3.adjoint, [(7,)]),
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("function", "elements"), CALLS)
def test_any_layout_and_any_broadcast(function, elements, dtype, rng):
    for _ in range(25):
        batch = rng.choice([1, 2, 3, 17, 37], rng.integers(4), p=[0.1, 0.3, 0.3, 0.2, 0.1])
        shapes = [
            (
                *np.where(rng.random(len(batch)) < 0.3, 1, batch)[
                    rng.integers(2) :
                ].tolist(),
                *x,
            )
            for x in elements
        ]
        arguments = [scattered(shape, dtype, rng) for shape in shapes]
        full = torch.broadcast_shapes(
            *(x[: len(x) - len(y)] for x, y in zip(shapes, elements, strict=True))
        )

        def copied_out(*xs, full=full):
            pairs = zip(xs, elements, strict=True)
            return function(*(x.expand((*full, *y)).contiguous() for x, y in pairs))

        got, wanted = (value_and_gradient(f, arguments) for f in (function, copied_out))
        assert torch.equal(got[0], wanted[0])
        assert got[0].is_contiguous()
        agree(got, wanted, 4 * math.sqrt(math.prod(full)))


def test_every_length_around_a_vector_and_a_tile():
    poses, points = torch.randn(600, 7), torch.randn(600, 3)
    for count in (*range(35), 127, 128, 129, 255, 256, 257, 600):
        for arguments in ([poses[:count], points[:count]], [poses[0], points[:count]]):
            got = value_and_gradient(qt.se3.apply, arguments)
            agree(got, on_the_plain_path(qt.se3.apply, arguments))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_sum_of_a_million_gradients_keeps_its_digits(dtype):
    """Equal terms are the worst case: a running sum is off by thousands of epsilons."""
    count, tenth = 2**20, torch.tensor(0.1, dtype=dtype)
    for poses, points in (((7,), (count, 3)), ((2, 7), (count, 2, 3))):
        pose = qt.se3.identity(poses[:-1], dtype).requires_grad_()
        moved = qt.se3.apply(pose, torch.ones(3, dtype=dtype).expand(points))
        moved.backward(tenth.expand(points))
        close(pose.grad[..., 4:] / (count * tenth), 1, 4 * torch.finfo(dtype).eps)


def test_many_long_sums_keep_their_digits():
    """Here each lane of a vector has a sum of its own."""
    loop, tenth = Loop(lambda x: [x], [()]), torch.tensor(0.1)
    (sums,) = loop([tenth.expand(2**18, 40)], (2**18, 40), [(40,)])
    close(sums / (2**18 * tenth), 1, 2 * torch.finfo(torch.float32).eps)


def test_a_sum_keeps_its_infinity_and_its_nan_to_itself():
    poses = qt.se3.identity(3).requires_grad_()
    cotangent = torch.ones(700, 3, 3)
    cotangent[5, 0, 0], cotangent[600, 1, 1] = torch.inf, torch.nan
    qt.se3.apply(poses, torch.randn(700, 3, 3)).backward(cotangent)
    wanted = [[np.inf, 700, 700], [700, np.nan, 700], [700] * 3]
    np.testing.assert_array_equal(poses.grad[:, 4:], wanted)


def test_a_broadcast_argument_is_read_in_place():
    pose, points = torch.randn(7, requires_grad=True), torch.randn(10_000, 3)
    for given in (pose, pose.detach().expand(10_000, 7)):
        with torch.autograd.profiler.profile(profile_memory=True) as profile:
            moved = qt.se3.apply(given, points.requires_grad_(given is not pose))
            moved.backward(points.detach())
        assert (
            max(x.self_cpu_memory_usage for x in profile.function_events) == points.nbytes
        )
    assert not runs_arithmetic(lambda: qt.se3.apply(pose.detach(), points))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it uses mprotect")
def test_nothing_outside_a_tensor_is_touched():
    """Each tensor that a loop sees ends, or begins, at a page that kills the process."""
    result = run(
        """
import ctypes, itertools, math, mmap, torch, quatjax.torch as qt
protect, PAGE = ctypes.CDLL(None).mprotect, mmap.PAGESIZE

def guarded(x):
    pages = -(-x.nbytes // PAGE)
    memory = mmap.mmap(-1, (pages + 2) * PAGE)
    start = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    for page in (0, pages + 1):
        assert protect(ctypes.c_void_p(start + page * PAGE), PAGE, 0) == 0
    offset = PAGE + at_end * (pages * PAGE - x.nbytes)
    flat = torch.frombuffer(memory, dtype=x.dtype, count=x.numel(), offset=offset)
    made.append(x.shape)
    return flat.as_strided(x.shape, x.stride()).copy_(x)

for name in ("new_empty_strided", "clone"):
    method = getattr(torch.Tensor, name)
    setattr(torch.Tensor, name, lambda *x, method=method: guarded(method(*x)))
calls = [
    (qt.slerp, (4,), (4,), ()), (qt.se3.apply, (7,), (3,)), (qt.nearest_rotation, (3, 3)),
    (qt.to_matrix, (4,)), (qt.se3.to_matrix, (7,)), (qt.se3.jacobian, (6,)),
    (qt.se2.apply, (4,), (2,)),
]
for at_end, dtype, count, (function, *elements) in itertools.product(
    (0, 1), (torch.float32, torch.float64), (1, 2, 7, 15, 16, 17, 33, 257), calls
):
    for batches in (
        [(count,)] * 3, [(), (count,), ()], [(3, 1), (count,), (3, count)],
        [(count, 1), (count, 3), (3,)],
    ):
        for order in (1, -1):
            made, shapes = [], [batch + x for batch, x in zip(batches, elements)]
            drawn = (torch.randn(x[::order], dtype=dtype) for x in shapes)
            arguments = [guarded(x.permute(tuple(range(x.ndim))[::order])) for x in drawn]
            value = function(*(x.requires_grad_() for x in arguments))
            torch.autograd.grad(value, arguments, guarded(torch.ones_like(value)))
            assert len(made) >= 3 * len(arguments) + 2  # so outputs and copies were guarded
"""
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_huge_turns_agree_with_the_plain_path(dtype):
    """About an axis, so that the angle is not rounded."""
    v = torch.zeros(70, 3, dtype=dtype)
    v[::2, 1] = torch.logspace(2, 36, 35, dtype=dtype)  # each beside a small one
    got = value_and_gradient(qt.from_rotvec, [v])
    agree(got, on_the_plain_path(qt.from_rotvec, [v]), 4)
    half = v[:24, 1].double().numpy() / 2
    close(got[0][:24, ::2], np.c_[np.cos(half), np.sin(half)], 4 * torch.finfo(dtype).eps)
