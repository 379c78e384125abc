"""Fused functions under `torch.compile`."""

import numpy as np
import pytest

from fused import qt, torch
from marks import long, slow

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.turn, self.layer = (
            qt.nn.RotationParameter([1.0, 2, 3, 4]),
            torch.nn.Linear(3, 3),
        )
        self.register_buffer("order", torch.tensor([2, 0]))
        self.gain, self.delta, self.attribute = 0.5, 0.75, qt.fuse("(3)")(self.plain)

    def plain(self, x):
        out = torch.zeros(3)
        out[1:] = qt.rotate(self.turn(), self.layer(x) * self.layer.bias.to(x))[self.order]
        return torch.nn.functional.huber_loss(out * self.gain, x, delta=self.delta)

    @qt.fuse("(n),(),(3)")
    def method(self, x, t, shift, *, power):
        return self.plain(x + shift) * t**power / len(x), x[0] > 0, x.argmax(), 1.5

    def anew(self, x):
        centre = x.mean(0)
        return qt.fuse("(3)")(lambda y: self.plain(y - centre))(x)


STEPS = {
    "attribute": lambda model, x: model.attribute(x),
    "method": lambda model, x: model.method(x[:, None], [0.5, 2], np.ones(3), power=2),
    "anew": Model.anew,
    "nested": lambda model, x: qt.fuse("(3)")(lambda y: model.attribute(y.outer(y)).sum())(
        x
    ),
}


@pytest.fixture(autouse=True)
def _forgotten():
    yield
    torch.compiler.reset()


@pytest.mark.parametrize("name", [slow(x) if x == "method" else long(x) for x in STEPS])
def test_it_is_one_operator_with_every_gradient(name):
    from functorch.compile import make_boxed_func
    from torch._dynamo.backends.common import aot_autograd

    graphs, model = [], Model()

    def keep(graph, _):
        graphs.append([str(x.target) for x in graph.graph.nodes])
        return make_boxed_func(graph.forward)

    def step(x):
        return STEPS[name](model, x)

    backend = aot_autograd(fw_compiler=keep)
    compiled = torch.compile(step, backend=backend, fullgraph=True, dynamic=True)
    for size in (5, 7):
        given = [torch.randn(size, 3)], list(model.parameters())
        torch.testing.assert_close(first_order(compiled, *given), first_order(step, *given))
    assert [sum("quatjax" in x for x in graph) for graph in graphs] == [1, 1]


def first_order(function, arguments, closed_over):
    x = arguments[0].detach().requires_grad_()
    found = function(x)
    total = (found[0] if isinstance(found, tuple) else found).nansum()
    return found, torch.autograd.grad(total, [x, *closed_over])


@pytest.mark.long
@pytest.mark.parametrize("backend", ["eager", "aot_eager", "inductor"])
def test_changed_numbers_are_seen(backend):
    model, x = Model(), torch.randn(5, 3)
    compiled = torch.compile(model.anew, backend=backend, fullgraph=True, dynamic=True)
    for model.gain, model.delta in [(0.5, 0.75), (0.6, 0.75), (0.7, 0.2), (0.7, 0.3)]:
        given = [x], list(model.parameters())
        torch.testing.assert_close(
            first_order(compiled, *given), first_order(model.anew, *given)
        )


@pytest.mark.long
def test_padding_is_masked():
    weight = torch.ones(3, requires_grad=True)
    fused = torch.compile(qt.fuse("(3)")(lambda v: (v * weight).sum()), backend="aot_eager")
    fused(torch.tensor([[1.0, 2, 3], [torch.nan] * 3]))[0].backward()
    assert weight.grad.tolist() == [1, 2, 3]


@pytest.mark.long
@pytest.mark.parametrize(
    ("message", "function"),
    [("reads a value", lambda v: v if v[0] > 0 else -v), ("is random", torch.rand_like)],
)
def test_refusals_hold(message, function):
    with pytest.raises(RuntimeError, match=message):
        torch.compile(qt.fuse("(3)")(function), backend="aot_eager")(torch.ones(2, 3))


@pytest.mark.long
def test_what_dynamo_cannot_read_is_still_one_loop():
    parents, x = torch.tensor([2, 0]), torch.randn(4, 3)
    fused = qt.fuse("(3),()")(lambda v, t: list(v)[parents.tolist()[0]] * t)
    step = torch.compile(lambda y: fused(y.sin(), np.float32(2)) + 1, backend="aot_eager")
    torch.testing.assert_close(step(x), x[:, 2].sin() * 2 + 1)


@pytest.mark.long
def test_many_functions_and_modules_can_each_be_compiled():
    x = torch.randn(4, 3)
    for k in range(10):
        function = eval(f"lambda *given: given[-1] + {k}")
        kind = type("Own", (torch.nn.Module,), {"forward": qt.fuse("(3)")(function)})
        for fused in (qt.fuse("(3)")(function), kind()):
            compiled = torch.compile(fused, backend="eager", fullgraph=True)
            torch.testing.assert_close(compiled(x), x + k)


@pytest.mark.long
def test_a_closed_over_index_is_an_input():
    index, x = torch.tensor([99, 3]), torch.randn(2, 100)
    fused = qt.fuse("(100)")(lambda v: v[index])
    compiled = torch.compile(fused, backend="aot_eager", fullgraph=True)
    for _ in range(2):
        torch.testing.assert_close(compiled(x), x[:, index])
        index.sub_(1)
