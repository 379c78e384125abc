"""`every_function/test_tracers.py` sweeps the catalogue."""

import io
import math

import numpy as np
import pytest

from assertions import close
from fused import qt, torch
from marks import long, slow

make_fx = pytest.importorskip("torch.fx.experimental.proxy_tensor").make_fx
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning"
)
POINTS = torch.tensor([[0.3, 0.2, 0.1], [0, 0, 0], [1e-9, 0, 0]], dtype=torch.float64)


def exported(function, *example):
    class Module(torch.nn.Module):
        def forward(self, x):
            return function(x)

    return torch.export.export(Module(), example)


def traced(function, example):
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(function, example), file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


RECORDERS = {
    "jit": traced,
    "make_fx": lambda f, x: make_fx(f)(x),
    "export": lambda f, x: exported(f, x).module(),
}
with_each_recorder = pytest.mark.parametrize(
    "name", [slow("jit"), "make_fx", slow("export")]
)


def square(v):
    """‖v‖², by the long way."""
    return qt.losses.squared_geodesic(qt.from_rotvec(v), qt.identity(dtype=v.dtype))


def along_x(graph, v, orders):
    """The value, and its derivatives in the first component."""
    v = v.clone().requires_grad_()
    found = [graph(v)]
    for _ in range(orders):
        found.append(torch.autograd.grad(found[-1].sum(), v, create_graph=True)[0][:, 0])
    return [x.detach() for x in found]


@with_each_recorder
def test_two_derivatives_are_right_and_the_third_is_nan(name):
    graph = RECORDERS[name](square, POINTS + 1)
    for _ in range(4 if name == "jit" else 1):  # it optimises after the first runs
        *found, third = along_x(graph, POINTS, 3)
        close(tuple(found), (POINTS.square().sum(1), 2 * POINTS[:, 0], np.full(3, 2)))
        assert third.isnan().all()


@pytest.mark.slow
def test_forward_mode_on_a_graph():
    graph = make_fx(square)(POINTS[0] + 1)
    for v in POINTS[:2]:
        close(torch.func.jacfwd(torch.func.jacfwd(graph))(v), 2 * np.eye(3))


@pytest.mark.slow
def test_a_recorded_gradient_has_its_own_derivative():
    gradient = torch.func.grad(lambda v: square(v).sum())
    graph = make_fx(gradient)(POINTS + 1)
    close(along_x(lambda v: graph(v)[:, 0], POINTS, 1)[1], np.full(3, 2))


@pytest.mark.slow
def test_an_export_for_inference_has_nan_for_a_gradient():
    with torch.no_grad():
        graph = exported(square, POINTS + 1).module()
    value, slope = along_x(graph, POINTS, 1)
    close(value, POINTS.square().sum(1))
    assert slope.isnan().all()
    close(graph(POINTS * torch.tensor([[1], [math.nan], [math.inf]]))[0], 0.14)


@pytest.mark.long
def test_a_decomposed_export_has_no_wrong_derivative():
    """Without `detach`, the kernels are differentiated in place of their rules."""
    graph = exported(square, POINTS[:1] + 1).run_decompositions().module()
    value, slope, curvature = along_x(graph, POINTS[:1], 2)
    close((value, slope), ([0.14], [0.6]))
    assert curvature.isnan().all()

    def corner(m):
        return qt.distributions.fisher.mean_matrix(m)[:, 0]

    graph = exported(corner, POINTS + torch.eye(3)[None]).run_decompositions().module()
    assert along_x(graph, POINTS + torch.eye(3)[None], 1)[1].isnan().all()


@pytest.mark.parametrize("name", ["jit", long("make_fx"), long("export")])
def test_a_padded_row_makes_a_shared_gradient_nan(name):
    def distances(rows):
        return qt.losses.squared_geodesic(qt.from_rotvec(rows[0]), qt.from_rotvec(rows[1:]))

    graph, rows = RECORDERS[name](distances, POINTS + 1), POINTS.clone()
    rows[2] = math.nan
    value = graph(rows.requires_grad_())[0]
    (gradient,) = torch.autograd.grad(value, rows)
    close((value.detach(), gradient[1]), (0.14, -2 * POINTS[0]))
    assert gradient[0].isnan().all()
