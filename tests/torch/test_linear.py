"""A head's linear layer where the user lets matrix products round."""

import pytest

import quatjax as qj

from assertions import close

torch = pytest.importorskip("torch")
qt = qj.torch
TorchDispatchMode = torch.utils._python_dispatch.TorchDispatchMode


@pytest.fixture
def _rounded_products():
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision("highest")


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
def test_nor_where_the_operators_are_watched():
    head, features, seen = qt.nn.RotationHead(64), torch.randn(50, 64), []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
            seen.append(operator.overloadpacket.__name__)
            assert all(x.numel() <= features.numel() for x in args if torch.is_tensor(x))
            return operator(*args, **(kwargs or {}))

    with Watch():
        got = derivatives(head, features)
    assert not {"mm", "addmm"} & set(seen)
    close(got, derivatives(head.double(), features.double()), 2e-6)
