"""Products of each shape, where a matrix unit would round them."""

import pytest
from gpu_mocks import MatrixUnit, matmul_precision, torch

from quatjax.torch._products import product

from assertions import close


@pytest.mark.parametrize("shape", [(300, 200, 6), (6, 300, 200), (300, 6, 200)])
@pytest.mark.parametrize("is_mapped", [False, True])
def test_each_axis_may_be_the_short_one(shape, is_mapped):
    torch.manual_seed(0)
    a, b = torch.rand(shape[:2]), torch.rand(shape[1:])
    with matmul_precision("high"), MatrixUnit(11), torch.autocast("cpu"):
        got = torch.vmap(product, (0, None))(a[None], b)[0] if is_mapped else product(a, b)
    close(got / (a.double() @ b.double()), torch.ones(shape[::2]), 6e-7)
