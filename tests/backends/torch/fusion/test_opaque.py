"""Under `torch.compile` a call is one operator, and its gradient another."""

import pytest

from assertions import close
from fused import ARITHMETIC, qt, torch, value_and_gradient

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]


def step(raw, points):
    return qt.rotate(qt.from_6d(raw)[:, None], points)


def traced(function, arguments):
    """The operators in the forward and backward graphs, and the results."""
    from functorch.compile import make_boxed_func
    from torch._dynamo.backends.common import aot_autograd

    names = []

    def compiler(graph, _inputs):
        targets = (getattr(x.target, "overloadpacket", None) for x in graph.graph.nodes)
        names.extend(x.__name__ for x in targets if x)
        return make_boxed_func(graph)

    torch.compiler.reset()
    compiled = torch.compile(
        function, fullgraph=True, backend=aot_autograd(fw_compiler=compiler)
    )
    return names, value_and_gradient(compiled, arguments)


@pytest.mark.parametrize("fuses", [True, False])
def test_the_graph_holds_loops_unless_fusion_is_off(fuses):
    arguments = torch.randn(5, 6).double(), torch.randn(9, 3).double()
    with qt.fusion(fuses):
        names, got = traced(step, arguments)
    assert (names.count("loop"), bool(ARITHMETIC & set(names))) == (4 * fuses, not fuses)
    close(got, value_and_gradient(step, arguments))


def test_torch_func_inside_a_compiled_function():
    def curvatures(v):
        return torch.vmap(torch.func.hessian(lambda v: qt.from_rotvec(v)[0]))(v)

    names, (got, _) = traced(curvatures, [torch.zeros(2, 3)])
    assert "loop" in names
    close(got, -0.25 * torch.eye(3).expand(2, 3, 3), 0)


def test_lazy_views_at_run_time():
    torch.compiler.reset()
    compiled, q = torch.compile(qt.conjugate, backend="aot_eager"), torch.randn(3, 4)
    for lazy in (torch._efficientzerotensor(4, 4)[1:], torch.complex(q, q).conj().imag):
        compiled(q)
        close(compiled(lazy).clone(), qt.conjugate(lazy.clone()), 0)


@pytest.mark.long
def test_inductor_with_strides_sums_and_changes_in_place():
    def function(raw, points):
        copy = raw.mT * 2
        result = step(copy, points[::2])
        copy.zero_()
        return result.mul_(3).mean(0)

    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, dynamic=True)
    for count in (5, 300):
        arguments = torch.randn(6, count).double(), torch.randn(2000, 3).double()
        close(*(value_and_gradient(f, arguments) for f in (compiled, function)), 1e-9)
