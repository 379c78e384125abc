import gc
import tracemalloc

import numpy as np
import pytest

from fused import (
    agree,
    on_the_plain_path,
    qt,
    runs_arithmetic,
    steps_of,
    torch,
    value_and_gradient,
)

pytest.importorskip("torch")

from quatjax._backends.torch.fusion import launch
from quatjax._compiler.llvm import engine


def test_new_shapes_numbers_and_trees_compile_nothing(monkeypatch, rng):
    def calls(batch, other, t, joints):
        a, b = torch.randn(*batch, 8, requires_grad=True)[..., ::2], torch.randn(*other, 4)
        parents = [int(rng.integers(-1, k)) for k in range(joints)]
        local = torch.randn(*batch, joints, 7, requires_grad=True)
        results = [
            f(local, parents) for f in (qt.kinematics.forward, qt.kinematics.relative)
        ]
        results += qt.slerp(a, b, t), qt.power(a, t), qt.power(a, -joints)
        for result in results:
            assert "EagerFusedCallBackward" in steps_of(result.grad_fn)
            result.sum().backward(retain_graph=True)

    calls((5,), (5,), 0.5, 3)
    monkeypatch.setattr(engine, "compiled", lambda _: pytest.fail("a loop was compiled"))
    for batch, other in (
        ((), ()),
        ((70,), ()),
        ((2, 1), (3,)),
        ((), (9, 2)),
        ((3000,), (1,)),
    ):
        calls(batch, other, rng.random(), int(rng.integers(2, 40)))


@pytest.mark.long
def test_memory_does_not_grow_with_the_shapes_seen():
    q = torch.randn(3 * launch.KEPT, 4, requires_grad=True)

    def memory_after(lengths):
        for count in lengths:
            torch.autograd.grad(qt.norm(q[: count + 1]).sum(), q)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    memory_after([1])
    tracemalloc.start()
    try:
        full, later = (memory_after(x) for x in np.split(range(len(q)), [2 * launch.KEPT]))
    finally:
        tracemalloc.stop()
    assert later < 1.1 * full


@pytest.mark.parametrize(
    "call",
    [
        lambda q: qt.slerp(q, q, 1),
        lambda q: qt.slerp(b=q, t=0.3, a=q, shortest=False),
        lambda q: qt.rotate(q, [1, 0, 0]),
        lambda q: qt.rotate(q, np.ones(3)),
        lambda q: qt.multiply(q, q.double()),
        lambda q: qt.to_matrix(q.bfloat16()),
        lambda q: qt.to_matrix(q.int()),
        lambda q: qt.from_su2(qt.to_su2(q)),
        lambda q: qt.losses.symmetric(q, q.flip(0), "I"),
        lambda q: qt.nearest_symmetric(q, q.flip(0), "O", return_indices=True)[2],
    ],
)
def test_arguments_of_every_kind_reach_a_loop(call):
    q = 10 * torch.randn(5, 4)
    assert not runs_arithmetic(lambda: call(q))
    agree(value_and_gradient(call, [q]), on_the_plain_path(call, [q]))


def test_a_function_too_long_to_compile_runs_on_operators():
    def call(a, b):
        return qt.losses.symmetric(a, b, "C720")

    arguments = torch.randn(2, 5, 4).double().unbind()
    assert runs_arithmetic(lambda: call(*arguments))
    agree(value_and_gradient(call, arguments), on_the_plain_path(call, arguments), 0)


@pytest.mark.parametrize("kind", ["9d", "6d", "10d", "quaternion", "rotvec", "Fisher"])
@pytest.mark.parametrize("group", [None, "D2"])
def test_heads_decode_and_lose_in_loops(kind, group):
    is_pose = kind != "Fisher"
    head = (qt.nn.PoseHead(4, kind) if is_pose else qt.nn.FisherHead(4)).double()
    features, target = torch.randn(9, 4).double(), torch.randn(9, 4 + 3 * is_pose).double()

    def both(features, target):
        return head(10 * features), head.loss(10 * features, target, group=group)

    assert not runs_arithmetic(
        lambda: (head(features), head.loss(features, target, group=group))
    )
    arguments = features, target
    agree(value_and_gradient(both, arguments), on_the_plain_path(both, arguments), 1e3)


def test_an_empty_batch_whose_strides_are_zero():
    v = torch.tensor(np.zeros((0, 3)), requires_grad=True)
    qt.from_rotvec(v).sum().backward()
    assert v.grad.shape == (0, 3)
