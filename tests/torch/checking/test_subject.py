import functools

import pytest

import quatjax as qj

from faults import texts_of

torch = pytest.importorskip("torch")
qt = qj.torch
pytestmark = pytest.mark.usefixtures("seeded_torch")
MATRIX = torch.tensor([[1.0, 2, 0], [0, 1, 3], [0.5, 0, 1]])


def product(factor, is_strict):
    class Product(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x @ MATRIX.to(x.dtype)

        @staticmethod
        def backward(ctx, cotangent):
            assert not is_strict or cotangent.dtype == torch.float32
            return factor * cotangent @ MATRIX.T  # at fault

    return lambda x: Product.apply(x).sin()


@pytest.mark.parametrize(("is_strict", "error"), [(False, 1e-4), (True, 1e-2)])
def test_a_backward_pass_with_a_float32_constant(is_strict, error):
    x = torch.rand(3)
    report = qt.check.gradients(product(1, is_strict), x)
    assert report, report
    assert {m.order for m in report.measurements} == {1, 2}
    report = qt.check.gradients(product(1 + error, is_strict), x, order=1)
    assert texts_of(report.failures[0])[0].endswith("# at fault")


def test_a_backward_pass_that_raises_has_its_line():
    (failure,) = qt.check.gradients(product(None, False), torch.rand(3), order=1).failures
    assert "reverse mode raised TypeError" in failure.cause
    assert texts_of(failure)[0].endswith("# at fault")


def test_a_constant_that_the_function_caches_keeps_its_type():
    identity = functools.cache(lambda: torch.eye(3))
    assert qt.check.gradients(lambda x: identity() @ x.sin(), torch.rand(3))
    assert identity().dtype == torch.float32


def test_a_function_that_differentiates_inside():
    def force(x):
        x = x if x.requires_grad else x.clone().requires_grad_()
        energy = (x * x).sum().sqrt() ** 3  # at fault
        return torch.autograd.grad(energy, x, create_graph=True)[0]

    assert qt.check.gradients(force, torch.rand(3), order=1).measurements[0].error < 1e-6
    failure = qt.check.gradients(force, torch.zeros(3), order=1).failures[0]
    assert texts_of(failure)[0].endswith("# at fault")
