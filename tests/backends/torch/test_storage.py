import pytest

from assertions import close
from fused import qt, torch


def outlived(*shape, offset=8, left=64):
    flat = torch.ones(offset + torch.Size(shape).numel())
    view = flat[offset:].view(shape)
    flat.untyped_storage().resize_(left)
    return view


def refused():
    return pytest.raises(RuntimeError, match="out of bounds for storage")


@pytest.mark.parametrize("fuses", [True, False])
@pytest.mark.parametrize(("offset", "left"), [(8, 0), (0, 0), (8, 64), (8, 4 * 407)])
def test_an_argument(fuses, offset, left):
    q = torch.ones(400, 4)
    with qt.fusion(fuses):
        close(qt.normalize(outlived(100, 4, left=4 * 408)), 0.5)  # it just fits
        for call, shape in (
            (qt.normalize, (100, 4)),
            (lambda t: qt.slerp(q, q, t), (400,)),
            (lambda w: qt.align_vectors(q[:, 1:], q[:, 1:], w), (400,)),
        ):
            with refused():
                call(outlived(*shape, offset=offset, left=left))


def test_a_cotangent_and_a_saved_tensor():
    q = torch.ones(100, 4, requires_grad=True)
    with refused():
        qt.normalize(q).backward(outlived(100, 4))
    with torch.autograd.graph.saved_tensors_hooks(
        torch.Tensor.size, lambda x: outlived(*x)
    ):
        result = qt.normalize(q)
    with refused():
        result.backward(torch.ones(100, 4))


def test_an_argument_of_a_wrapped_function():
    with refused():
        qt.wrap(lambda x: x + 1)(outlived(100, 4))
