"""A head's linear layer where the user lets matrix products round."""

import pytest
from gpu_mocks import MatrixUnit, matmul_precision, torch

import quatjax as qj

from assertions import close

qt = qj.torch


@pytest.fixture
def _rounded_products():
    with matmul_precision("medium"):
        yield


def derivatives(head, features):
    features = features.clone().requires_grad_()
    raw, moving = head.raw(features), [features, head.weight]
    first = torch.autograd.grad(raw.sin().sum(), moving, create_graph=True)
    second = torch.autograd.grad(sum(x.square().sum() for x in first), moving)
    return tuple((x / x.abs().max()).detach().double() for x in (raw, *first, *second))


@pytest.mark.usefixtures("_rounded_products")
def test_nothing_is_rounded_and_nothing_is_huge():
    torch.manual_seed(0)
    head, features = qt.nn.RotationHead(256), torch.randn(3000, 256)
    with torch.profiler.profile(record_shapes=True, acc_events=True) as profile:
        got = derivatives(head, features)
    products = [x for x in profile.events() if x.name == "aten::mm"]
    assert {kind for x in products for kind in x.input_dtypes[:2]} == {"double"}
    sizes = [torch.Size(s).numel() for x in profile.events() for s in x.input_shapes]
    assert max(sizes) == features.numel()
    close(got, derivatives(head.double(), features.double()), 2e-6)


@pytest.mark.usefixtures("_rounded_products")
def test_nor_under_torch_func():
    head, features = qt.nn.RotationHead(64), torch.randn(50, 64)
    with MatrixUnit(8) as unit:
        got = torch.func.grad(lambda x: head.raw(x).sin().sum())(features)
    assert not unit.products
    head.double()
    wanted = torch.func.grad(lambda x: head.raw(x).sin().sum())(features.double())
    close(got.detach(), wanted.detach(), 2e-6 * got.abs().max().item())


@pytest.mark.parametrize(("precision", "bits"), [("high", 11), ("medium", 8)])
@pytest.mark.parametrize("shape", [(1024, 256), (700, 300)])
def test_a_matrix_unit_leaves_the_rounding_of_float32(precision, bits, shape):
    torch.manual_seed(0)
    head, features = qt.nn.RotationHead(shape[1]), torch.randn(shape) + 1
    with matmul_precision(precision), MatrixUnit(bits) as unit:
        got = derivatives(head, features)
        rounded = features @ head.weight.T + head.bias
    assert {x.dtype for x in unit.products} == {torch.float32}
    wanted = derivatives(head.double(), features.double())
    close(got, wanted, 1e-6)
    assert (rounded / rounded.abs().max() - wanted[0]).abs().max() > 1e-5


@pytest.mark.parametrize("padding", [torch.nan, torch.inf])
def test_a_padded_row_adds_nothing_on_a_matrix_unit(padding):
    head, features = qt.nn.RotationHead(256), torch.randn(300, 256)
    padded = torch.cat([features, torch.full((1, 256), padding)])
    with matmul_precision("high"), MatrixUnit(11):
        raw = head.raw(padded)
        (got,) = torch.autograd.grad(raw[:-1].mean(), head.weight)
    assert not raw[-1].isfinite().any()
    close(got, features.mean(0).expand_as(got) / len(got), 1e-7)


def test_a_large_head_takes_few_operators_and_no_float64():
    head = qt.nn.RotationHead(1024, device="meta")
    features = torch.empty(65536, 1024, device="meta", requires_grad=True)
    with matmul_precision("high"), MatrixUnit(11) as unit:
        head.raw(features).sum().backward()
    assert unit.products
    assert len(unit.results) < 64
    assert torch.float64 not in {x.dtype for x in unit.results}
    assert max(x.numel() for x in unit.results) == features.numel()
