"""Calls that between them need every kind of kernel, held to the CPU's loops."""

import functools

import numpy as np

from catalogue import CASES
from fused import agree, qt, torch, value_and_gradient
from loops import scattered

CATALOGUE = {str(case): case for case in CASES if case.is_fused}


@qt.fuse("(7),(3),(2)")
def reprojection(pose, point, pixel):
    seen = qt.se3.apply(pose, point)
    return torch.nn.functional.huber_loss(seen[:2] / seen[2], pixel)


@qt.fuse("(),()")
def pointwise(x, y):
    waves = torch.sin(1e6 * x), torch.cos(1e6 * y), torch.atan2(x, y), torch.fmod(9 * x, y)
    return torch.stack([*waves, x.exp(), y.abs().log(), x.tanh(), x.floor(), y.round()])


@qt.fuse("(n,3),(n,3)")
def skeleton(turns, bones):
    q, place = qt.from_rotvec(turns[0]), 0
    for turn, bone in zip(turns[1:], bones[1:], strict=True):
        place, q = place + qt.rotate(q, bone), qt.multiply(q, qt.from_rotvec(turn))
    return place.square().sum()


def with_tangent(function):
    return lambda x: torch.func.jvp(function, (x,), (x.detach() + 1,))


OTHERS = {
    "reprojection": (reprojection, [(7,), (3,), (2,)]),
    "pointwise": (pointwise, [(), ()]),
    "skeleton of 24": (skeleton, [(24, 3)] * 2),
    "skeleton of 55": (skeleton, [(55, 3)] * 2),
    "second derivative": (with_tangent(qt.se3.exp), [(6,)]),
    "third derivative": (with_tangent(lambda x: with_tangent(qt.sim3.exp)(x)[1]), [(7,)]),
}
NAMES = [*CATALOGUE, *OTHERS]


def call_of(name, count, dtype):
    """The function, its arguments, and which of those have the batch."""
    if name in OTHERS:
        (function, elements), rng = OTHERS[name], np.random.default_rng(0)
        arrays, flags = (
            [rng.normal(size=(count, *x)) for x in elements],
            [True] * len(elements),
        )
    else:
        case = CATALOGUE[name]
        function, arrays = case.bound(qt), case.batch(count)
        flags = [x.axis is not None for x in case.kinds]
    return function, [torch.tensor(np.array(x)).to(dtype) for x in arrays], flags


def hold_to_the_cpu(name, dtype, on_the_device):
    """To the last bit, but for a broadcast's gradient, which is summed in another order."""
    function, arguments, flags = call_of(name, 132, dtype)
    rng = np.random.default_rng(0)

    def oddly(x):
        view = scattered((1, 3, 44, *x.shape[1:]), dtype, rng)[0]
        return view.copy_(x.reshape(view.shape))

    whole = [oddly(x) if flag else x for x, flag in zip(arguments, flags, strict=True)]
    shared = [whole[0][:, :1], *whole[1:]] if flags[0] else whole
    lone = [x[-1] if flag else x for x, flag in zip(arguments, flags, strict=True)]
    calls = [
        functools.partial(value_and_gradient, function, x) for x in (whole, shared, lone)
    ]
    wanted = [call() for call in calls]
    with on_the_device() as gpu:
        got = [call() for call in calls]
    assert gpu.launches
    for arguments, found, reference in zip((whole, shared, lone), got, wanted, strict=True):
        has_sums = arguments is shared or not all(flags)
        agree(found[:1], reference[:1], 0)
        agree(found, reference, 256 * has_sums)


def curve(dtype):
    times = torch.linspace(0, 2, 40, dtype=dtype)
    seen = torch.exp(-torch.rand(3, 1, dtype=dtype) * times) + 0.01 * torch.randn(3, 40)

    def solve(seen, times):
        def residual(x, seen):
            return x[0] * torch.exp(-x[1] * times) - seen

        return qt.fit(residual, seen.new_ones(3, 2), (seen,))[:2]

    return solve, [seen, times]


def registration(dtype):
    points = torch.randn(3, 9, 3, dtype=dtype)
    seen = qt.se3.apply(qt.se3.exp(torch.rand(3, 1, 6, dtype=dtype)), points)

    def solve(*data):
        start = qt.se3.identity(3, dtype=dtype)
        error = lambda pose, x, y: qt.se3.apply(pose, x) - y  # noqa: E731
        return qt.fit(error, start, data, group="se3", loss="huber", loss_scale=0.1)[:2]

    return solve, [points, seen + 0.05 * torch.randn_like(seen)]


def in_a_box(dtype):
    def solve(target):
        start = torch.ones_like(target)
        return qt.fit(lambda x, y: x**3 - y, start, (target,), bounds=(0.5, 1.5))[:2]

    return solve, [torch.linspace(-1, 6, 12, dtype=dtype).view(3, 4)]


def pnp(dtype):
    points = torch.randn(3, 20, 3, dtype=dtype) + torch.tensor([0, 0, 6])
    pixels = points[..., :2] / points[..., 2:] + 0.01 * torch.randn(3, 20, 2)
    return lambda *x: qt.pnp(*x)[:2], [points, pixels]


def arm(dtype):
    """Inverse kinematics of seven joints."""
    axes, lengths = (
        torch.eye(3, dtype=dtype)[[2, 1, 2, 1, 0, 1, 2]],
        torch.rand(7, 3).to(dtype),
    )

    def hand(angles):
        joints = qt.se3.from_parts(qt.from_rotvec(axes * angles[..., None]), lengths)
        return functools.reduce(qt.se3.compose, joints.unbind(-2))

    def solve(goal):
        error = lambda x, goal: torch.cat([qt.se3.difference(goal, hand(x)), x / 10])  # noqa: E731
        return qt.fit(error, goal.new_zeros(3, 7), (goal,), bounds=(-2, 2))[:2]

    return solve, [hand(torch.rand(3, 7, dtype=dtype))]


SOLVERS = {x.__name__: x for x in (curve, registration, in_a_box, pnp, arm)}


def hold_a_solver_to_the_cpu(name, on_the_device):
    torch.manual_seed(0)
    solve, arguments = SOLVERS[name](torch.float64)
    wanted = value_and_gradient(solve, arguments)
    with on_the_device() as gpu, qt.routes() as taken:
        agree(value_and_gradient(solve, arguments), wanted, 1e8)
    assert [x.on_loops for x in taken] == [True]
    assert any(x.threads == 32 for x in gpu.launches)
