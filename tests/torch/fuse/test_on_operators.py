"""Masking as a whole, and tracers, for which a fused function is plain operators."""

import io

import pytest

from fused import qt, torch
from marks import long, slow
from undecorated import derivatives, normal


@pytest.mark.usefixtures("on_each_path")
@pytest.mark.parametrize("padding", [torch.nan, 0.0])
def test_a_masked_element_adds_nothing_at_any_order(padding):
    """A zero has a finite result here, and an infinite derivative."""
    weight = normal(3).requires_grad_()
    fused = qt.fuse("(3),(3)")(lambda v, point: (point * weight * v).square().sum().sqrt())
    v, points = normal(3), normal(3, 3)
    padded = torch.cat([points, torch.full((1, 3), padding)])
    found = derivatives(lambda x: fused(x, padded)[:3], [v], [weight])
    torch.testing.assert_close(
        found, derivatives(lambda x: fused(x, points), [v], [weight])
    )
    assert torch.autograd.grad(fused(v, padded).sum(), weight)[0].isnan().all()


@pytest.mark.usefixtures("on_each_path")
def test_calls_inside_mask_their_own_elements():
    inner = qt.fuse("(3),(3)")(lambda a, b: (a * b).exp())

    @qt.fuse("(3),(2,3)")
    def outer(v, points):
        return (qt.rotate(qt.from_rotvec(v), points) + inner(v, points))[0].sum()

    points = normal(2, 3)
    padded = torch.stack([points[0], points[1] * torch.nan])
    v = normal(4, 3)
    found = derivatives(lambda x: outer(x, padded), [v], order=1)
    torch.testing.assert_close(found, derivatives(lambda x: outer(x, points), [v], order=1))


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.pose, self.layer = qt.nn.PoseParameter(torch.randn(7)), torch.nn.Linear(3, 2)
        self.register_buffer("order", torch.tensor([1, 0]))

    @qt.fuse("(3)")
    def forward(self, point):
        out = torch.zeros(3)
        out[1:] = self.layer(qt.se3.apply(self.pose(), point))[self.order]
        return out.norm() * 0.5


def exported(model, x, strict=False):
    free = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(model, (x,), dynamic_shapes=free, strict=strict)
    assert "quatjax" not in {
        getattr(x.target, "namespace", "") for x in program.graph.nodes
    }
    torch.export.save(program, file := io.BytesIO())
    return torch.export.load(file).module()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "trace", [slow(exported), long(lambda *xs: exported(*xs, True)), long(torch.jit.trace)]
)
def test_a_graph_has_a_free_batch(trace):
    model, x = Model(), torch.randn(7, 3)
    graph = trace(model, torch.randn(4, 3))
    torch.testing.assert_close(
        derivatives(graph, [x], order=1), derivatives(model, [x], order=1)
    )


@qt.fusion(False)
def test_the_gradient_of_a_product_reads_no_value():
    x = normal(5, 3).requires_grad_()
    total = qt.fuse("(3)")(lambda v: v.prod() + v.cumprod(0))(x).sum()
    with torch.profiler.profile(acc_events=True) as profile:
        total.backward()
    assert "aten::item" not in {event.name for event in profile.events()}
