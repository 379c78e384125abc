"""The solver's products on a device."""

import pytest
from gpu_mocks import MatrixUnit, torch

from quatjax._backends.torch.solving import products


@pytest.mark.parametrize(("batch", "most"), [(100, 2), (100_000, 61)])
def test_they_take_few_operators_and_bounded_memory(batch, most):
    a, b = (torch.empty(batch, rows, 20, device="meta") for rows in (30, 16))
    with MatrixUnit(11) as unit:
        assert products(a, b).shape == (batch, 30, 16)
    assert not unit.products
    assert len(unit.results) <= most
    assert max(x.numel() for x in unit.results) <= max(a.numel(), 2**25)
