"""Streams and CUDA graphs. The last test empties the caches, so it stays the last."""

import gc
import sys

import pytest

pytest.importorskip("torch")

import torch

import quatjax.torch as qt

from fused import agree
from gpu_checks import need_kernels, require_fusion

pytestmark = pytest.mark.long
A_SECOND = 2 * 10**9  # about, in the GPU's cycles
HEAD = qt.nn.RotationHead(16)


@qt.fuse("(6),(4)")
def fused_loss(raw, target):
    return qt.losses.chordal(qt.from_6d(raw), target).exp()


def with_a_head(features, target):
    return HEAD.to(features.device).loss(features, target)


PROGRAMS = {
    "calls": (lambda v, q: qt.losses.geodesic(qt.from_rotvec(v), q), (300, 3), (300, 4)),
    "matrices": (lambda q: qt.from_matrix(qt.to_matrix(q)), (300, 4)),
    "a sum": (qt.se3.apply, (7,), (70_001, 3)),
    "a number": (lambda a, b: qt.slerp(a, b, 0.3), (300, 4), (300, 4)),
    "a list": (lambda q: qt.rotate(q, [0.5, -2.0, 1.0]), (300, 4)),
    "a group": (lambda a, b: qt.losses.symmetric(a, b, "O"), (300, 4), (300, 4)),
    "fused": (fused_loss, (300, 6), (300, 4)),
    "a head": (with_a_head, (300, 16), (300, 4)),
}
for_each_program = pytest.mark.parametrize("name", PROGRAMS)
on_each_path = pytest.mark.usefixtures("_fused_and_plain")


class Step:
    """A value and its gradient, from tensors that stay in place. It copies nothing in."""

    def __init__(self, device, function, *shapes):
        self.function = function
        self.arguments = [torch.randn(shape, device=device) for shape in shapes]

    def __call__(self):
        leaves = [x.detach().requires_grad_() for x in self.arguments]
        value = self.function(*leaves)
        return value.detach(), *torch.autograd.grad(value.sin().sum(), leaves)

    def draw_anew(self):
        for x in self.arguments:
            x.normal_()


def captured(step):
    """A call that replays the step, and returns the tensors that it has filled."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        results = step()

    def replay():
        graph.replay()
        return results

    return replay


def require_replays_to_follow(step, replay, epsilons=64):
    for _ in range(2):
        step.draw_anew()
        agree(replay(), step(), epsilons)


@for_each_program
def test_a_step_queues_on_the_current_stream_and_does_not_wait(name, cuda):
    """On any other stream, a kernel would read its arguments before they change."""
    step, side = Step(cuda, *PROGRAMS[name]), torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        for cycles in (1, A_SECOND // 2):  # the first round compiles and allocates
            side.synchronize()
            got = None
            torch.cuda._sleep(cycles)
            step.draw_anew()
            got = step()
        has_waited = side.query()
    torch.cuda.synchronize()
    agree(got, step())
    assert not has_waited


@on_each_path
@for_each_program
def test_no_operator_waits_after_the_first_step(name, cuda):
    step = Step(cuda, *PROGRAMS[name])
    wanted = step()
    torch.cuda.set_sync_debug_mode("error")
    try:
        got = step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    agree(got, wanted)


@on_each_path
@for_each_program
def test_a_graph_replays_with_new_values(name, cuda):
    step = Step(cuda, *PROGRAMS[name])
    step()
    require_replays_to_follow(step, captured(step))


@pytest.mark.parametrize(
    "function",
    [
        lambda v: qt.from_euler(v, "XZX"),
        qt.fuse("(3)")(lambda v: qt.to_matrix(qt.from_euler(v, "YXY")) * v),
    ],
    ids=["a call", "fused"],
)
def test_a_first_use_during_a_capture(function, cuda):
    """It takes operators, and that does not keep later calls from their kernel."""
    need_kernels(cuda)
    step = Step(cuda, function, (300, 3))
    require_replays_to_follow(step, captured(step), 256)
    require_fusion(function, step.arguments)


def empty_each_bounded_cache():
    """As a long run would, by and by."""
    modules = [x for name, x in sys.modules.items() if name.startswith("quatjax.")]
    for member in [x for module in modules for x in vars(module).values()]:
        if hasattr(type(member), "cache_info") and member.cache_info().maxsize:
            member.cache_clear()


@on_each_path
def test_a_graph_outlives_the_caches(cuda):
    steps = [Step(cuda, *PROGRAMS[name]) for name in ("a list", "a group", "matrices")]
    wanted = [step() for step in steps]
    replays = list(map(captured, steps))
    for k in range(1, 300):
        qt.rotate(steps[0].arguments[0][:k], [k, 0.25, 0.5])
    empty_each_bounded_cache()
    gc.collect()
    # These take the place of whatever has been freed.
    litter = [torch.full((2**k,), torch.nan, device=cuda) for k in [*range(14)] * 200]
    for replay, results in zip(replays, wanted, strict=True):
        agree(replay(), results)
    assert all(x.isnan().all() for x in litter)
