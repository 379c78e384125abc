"""Functions of sets in PyTorch: loops do the work on each member, in every derivative."""

import functools

import pytest

from fused import ARITHMETIC, agree, on_the_plain_path, qt, torch, value_and_gradient
from marks import long, slow

SIZE = 13  # of a set, and of no other axis


def near_identity(*shape):
    generator = torch.Generator().manual_seed(len(shape))
    noise = torch.rand(shape, generator=generator, dtype=torch.float64)
    return 0.2 + 0.5 * noise + torch.eye(shape[-1])[0]


def pairs():
    source = near_identity(2, SIZE, 3)
    return source, source.flip(-1).sin()


FUNCTIONS = {
    "align_points": (lambda a, b: qt.align_points(a, b, scale=True).pose, pairs),
    "align_vectors": (qt.align_vectors, pairs),
    "sensitivity": (qt.alignment_sensitivity, pairs),
    "blend": (qt.se3.blend, lambda: (near_identity(2, SIZE, 7), near_identity(SIZE))),
    "chordal_mean": (qt.stats.chordal_mean, lambda: [near_identity(SIZE, 2, 4)]),
    "covariance": (qt.stats.covariance, lambda: [near_identity(SIZE, 2, 4)]),
    "mean": (
        functools.partial(qt.stats.mean, group="sim3"),
        lambda: [near_identity(SIZE, 2, 8)],
    ),
}


def arithmetic_on_members(call):
    """PyTorch's own operators that meet all members' components. Weights have none."""
    with torch.autograd.profiler.profile(record_shapes=True) as profile:
        call()
    return [
        event.name
        for event in profile.function_events
        if event.name.removeprefix("aten::") in ARITHMETIC - {"add"}  # of two gradients
        and any(SIZE in shape and len(shape) > 2 for shape in event.input_shapes)
    ]


def summed(function, others):
    return lambda x: function(x, *others).sin().sum()


@pytest.mark.parametrize("name", [x if x == "blend" else slow(x) for x in FUNCTIONS])
def test_loops_do_the_work_on_each_member(name):
    function, arguments = FUNCTIONS[name]
    call = functools.partial(value_and_gradient, function, arguments())
    assert arithmetic_on_members(call) == []
    assert arithmetic_on_members(qt.fusion(False)(call))


@pytest.mark.parametrize("name", [slow(x) if x == "blend" else long(x) for x in FUNCTIONS])
def test_second_derivatives_are_those_of_differences(name):
    function, arguments = FUNCTIONS[name]
    x, *others = arguments()
    gradient, step = torch.func.grad(summed(function, others)), x.cumsum(0).mul(99).cos()
    wanted = (gradient(x + 1e-6 * step) - gradient(x - 1e-6 * step)) / 2e-6
    forward = functools.partial(torch.func.jvp, gradient, (x,), (step,))
    twice = functools.partial(torch.autograd.functional.vhp, summed(function, others), x)
    for found in (forward()[1], twice(step)[1]):
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e-6 * wanted.abs().max())
    assert arithmetic_on_members(forward) == []


@pytest.mark.parametrize("shared", ["source", "weights"])
@pytest.mark.slow
def test_sets_and_weights_broadcast(shared):
    (source, target), weights = pairs(), near_identity(2, SIZE).flip(-1)
    if shared == "source":
        arguments = source[0], target, weights
    else:
        arguments = source, target, weights[0]
    function = functools.partial(qt.align_points, scale=True)
    agree(
        value_and_gradient(function, arguments), on_the_plain_path(function, arguments), 1e3
    )
