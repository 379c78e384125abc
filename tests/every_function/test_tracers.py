"""Graphs from `make_fx`, `torch.jit.trace` and the older ONNX exporter, and JAX's `jet`."""

import io

import jax
import numpy as np
import pytest
from jax.experimental.jet import jet

import quatjax as qj

from assertions import close
from catalogue import CASES
from marks import long, sweep

# Those that iterate read a flag, and so have no one graph.
GRAPHS = [
    x for x in CASES if x.per_element or x.name.endswith((".chordal_mean", "fisher.fit"))
]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def first_result(torch, case):
    def function(*arguments):
        result = case.bound(qj.torch)(*arguments)
        first = result[0] if isinstance(result, tuple) else result
        return torch.view_as_real(first) if first.is_complex() else first

    return function


def value_and_two_derivatives(torch, function, arguments):
    def weighed(x):
        return (x.flatten() * torch.arange(x.numel()).cos()).sum()

    arguments = [torch.tensor(x, requires_grad=True) for x in arguments]
    value = function(*arguments)
    if value.dtype == torch.bool:
        return (value.numpy(),)
    options = {"materialize_grads": True, "create_graph": True}
    first = torch.autograd.grad(weighed(value.square()), arguments, **options)
    second = torch.autograd.grad(sum(map(weighed, first)), arguments, **options)
    return tuple(x.detach().numpy() for x in (value, *first, *second))


@sweep("case", GRAPHS, ["slerp", "from_matrix", "to_su2", "nearest_rotation"])
@pytest.mark.parametrize("tracer", ["make_fx", "jit"])
def test_a_traced_graph_has_two_derivatives(torch, tracer, case):
    function = first_result(torch, case)
    example = tuple(torch.tensor(x) for x in case.batch(5, seed=1))
    if tracer == "jit":
        graph, arguments = torch.jit.trace(function, example), case.batch(7)
        torch.jit.save(graph, io.BytesIO())
    else:
        make_fx = pytest.importorskip("torch.fx.experimental.proxy_tensor").make_fx
        graph, arguments = make_fx(function)(*example), case.batch(5)
    got, wanted = (
        value_and_two_derivatives(torch, f, arguments) for f in (graph, function)
    )
    close(got, wanted, 1e-9)


def test_derivatives_inside_make_fx_keep_every_order(torch):
    make_fx = pytest.importorskip("torch.fx.experimental.proxy_tensor").make_fx

    def corner(v):
        return qj.torch.to_matrix(qj.torch.from_rotvec(v))[0, 0]

    for hessian in (
        torch.func.hessian(corner),
        lambda v: torch.autograd.functional.hessian(corner, v),
    ):
        close(make_fx(hessian)(torch.ones(3))(torch.zeros(3)), np.diag([0, -1, -1]), 1e-7)


def through_onnx(torch, module, example, arguments):
    runtime, file = pytest.importorskip("onnxruntime"), io.BytesIO()
    names = [f"x{k}" for k in range(len(example))]
    torch.onnx.export(module, example, file, dynamo=False, input_names=names)
    session = runtime.InferenceSession(file.getvalue())
    return session.run(None, dict(zip(names, arguments, strict=True)))[0]


@sweep(
    "case",
    [x for x in GRAPHS if x.is_fused and "su2" not in x.name],
    ["slerp", "from_matrix", "to_matrix"],
)
def test_the_older_onnx_exporter(torch, case):
    class Module(torch.nn.Module):
        forward = staticmethod(first_result(torch, case))

    example, arguments = ([x.astype("float32") for x in case.batch(5, k)] for k in (1, 0))
    wanted = Module()(*map(torch.tensor, arguments)).numpy()
    got = through_onnx(torch, Module(), tuple(map(torch.tensor, example)), arguments)
    close(got, wanted, 2e-5 * max(1, np.abs(wanted).max()))


@pytest.mark.parametrize(
    "representation", ["6d", "rotvec", *map(long, ["9d", "10d", "quaternion"])]
)
def test_a_head_is_traced_and_exported(torch, representation):
    torch.manual_seed(0)
    head, features = qj.torch.nn.PoseHead(4, representation), torch.randn(2, 5, 4)
    torch.nn.init.normal_(head.weight)
    traced, wanted = torch.jit.trace(head, features[0]), head(features[1]).detach()
    close(traced(features[1, :3]).detach(), wanted[:3], 1e-5)
    close(through_onnx(torch, head, (features[0],), [features[1].numpy()]), wanted, 1e-4)


@sweep(
    "case",
    [x for x in GRAPHS if x.is_fused and not x.is_predicate],
    ["multiply", "from_rotvec", "to_su2"],
)
def test_jet_gives_the_taylor_series(case, rng):
    def function(*arguments):
        return jax.tree.leaves(case.bound()(*arguments))[0]

    def along(f):
        return lambda *at: jax.jvp(f, at, directions)[1]

    arguments = tuple(case.batch(2))
    directions = tuple(rng.normal(size=x.shape) for x in arguments)
    series = [(d, np.zeros_like(d)) for d in directions]
    got = jax.jit(lambda: jet(function, arguments, series)[1])()
    wanted = jax.jit(
        lambda: [f(*arguments) for f in (along(function), along(along(function)))]
    )()
    close(tuple(got), tuple(wanted), 1e-8)
