"""Only the matrices that need it reach `eigh`, and never too many at once."""

import numpy as np
import pytest
from gpu_mocks import torch

import quatjax as qj
from quatjax._backends.torch import eigen

from assertions import close

qt = qj.torch


@pytest.fixture
def batches(monkeypatch):
    """The sizes of those that `eigh` gets, with `vmap`'s axes."""
    sizes, eigh = [], torch.linalg.eigh

    def watched(m):
        sizes.append(torch.func.debug_unwrap(m).shape[:-2].numel())
        return eigh(m)

    monkeypatch.setattr(torch.linalg, "eigh", watched)
    return sizes


@pytest.mark.parametrize("is_mapped", [False, True])
def test_a_batch_beyond_the_limit_of_cusolver(is_mapped, batches, rng):
    m = rng.normal(size=(200, 170, 2, 2))
    m = m + m.mT
    m[0, 0], m[0, 1] = 0, np.nan
    function = torch.vmap(eigen.eigh, 1, 1) if is_mapped else eigen.eigh
    values, vectors = (x.numpy() for x in function(torch.tensor(m)))
    assert max(batches) < 32_000
    assert sum(batches) == 34_000 - 2
    assert np.isnan(values[0, 1]).all()
    assert np.isnan(vectors[0, 1]).all()
    close(vectors[0, 0], np.eye(2))
    close((vectors * values[..., None, :] @ vectors.mT)[1:], m[1:], 1e-13)


@qt.fusion(False)
def test_principal_geodesics_under_vmap_with_gradients(batches, monkeypatch, rng):
    q = torch.tensor(np.eye(4)[0] + 0.1 * rng.normal(size=(5, 6, 4)))

    def slopes(q):
        return torch.func.grad(
            lambda q: sum(x[0].sum() for x in qt.stats.principal_geodesics(q)[1:])
        )(q)

    wanted = torch.stack(list(map(slopes, q)))
    monkeypatch.setattr(eigen, "_PIECE", 2)
    close(torch.vmap(slopes)(q), wanted, 1e-10)
    assert max(batches) == 2


@qt.fusion(False)
def test_one_hard_problem_in_a_fit_goes_alone(batches):
    slopes = torch.tensor([[1.0, 0], [0, 1], [1, 1]]).repeat(50, 1, 1)
    slopes[7] = 1  # it fixes only the sum of the unknowns
    y = slopes.sum(-1).requires_grad_()
    found = qt.fit(lambda x, a, y: (a * x).sum(-1) - y, torch.zeros(50, 2), (slopes, y))
    assert set(batches) == {1}
    assert found.unique.tolist() == [k != 7 for k in range(50)]
    close(found.values.detach().sum(1), np.full(50, 2), 1e-5)
    close(torch.autograd.grad(found.values[7].sum(), y)[0][7], np.full(3, 1 / 3), 1e-5)
