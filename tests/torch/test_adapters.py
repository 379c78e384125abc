import numpy as np
import pytest

import quatjax as qj
from quatjax.distributions import fisher

from assertions import close, units
from concentrations import DRAWS, VALUES, skewed
from samples import ONE

torch = pytest.importorskip("torch")
qt = qj.torch


class TestSamplers:
    def test_fisher_samples(self):
        matrices = torch.tensor(skewed(VALUES), requires_grad=True)
        sample = qj.torch.distributions.fisher.sample
        samples = sample(0, matrices, (DRAWS,))
        assert not samples.requires_grad
        assert torch.equal(
            samples, sample(torch.Generator().manual_seed(0), matrices, (DRAWS,))
        )
        close(qj.torch.to_matrix(samples).mean(0), fisher.mean_matrix(skewed(VALUES)), 0.02)
        assert sample(0, torch.full((3, 3), torch.nan)).isnan().all()

    def test_igso3_samples(self):
        sigma = torch.tensor([0.1, 0.7, 1.5], dtype=torch.float64, requires_grad=True)
        mean = torch.tensor(ONE, requires_grad=True)
        sample = qj.torch.distributions.igso3.sample
        traces = 4 * sample(0, mean, sigma, (DRAWS,))[..., 0].square().mean(0) - 1
        wanted = 3 * np.exp(-(sigma.detach().numpy() ** 2))
        close(traces.detach(), wanted, 0.03)
        (slopes,) = torch.autograd.grad(traces.sum(), sigma)
        close(slopes, -2 * sigma.detach().numpy() * wanted, 0.04)
        assert torch.autograd.gradcheck(lambda *x: sample(0, *x, (2,)), (mean, sigma))


@pytest.mark.usefixtures("seeded_torch")
def test_functions_of_keys_names_and_curves(rng):
    assert qt.se3.identity(2, torch.float64).tolist() == [[1, 0, 0, 0, 0, 0, 0]] * 2
    assert qt.symmetry_group("T").shape == (12, 4)
    assert torch.equal(
        qt.random(3, (2,)), qt.random(torch.Generator().manual_seed(3), (2,))
    )
    assert torch.equal(qt.random(np.int64(3)), qt.random(3))
    assert qt.random(None, device="meta").is_meta
    assert not torch.equal(qt.random(None), qt.random(None))
    samples = qt.stats.sample_normal(0, qt.identity(), 0.01 * torch.eye(3), (5000,))
    close(qt.to_rotvec(samples).std(0), 0.1, 5e-3)

    def spin(t):
        return qt.from_axis_angle([0, 0, 1], t**3)

    close(qt.kinematics.angular_velocity(spin, [1.0, 2.0])[:, 2], [3, 12], 1e-4)
    close(qt.kinematics.angular_acceleration(spin, 2.0), [0, 0, 12], 1e-4)
    keys, times = torch.tensor(units(rng, 3, 4)).float(), np.array([0, 1, 3.0])
    close(
        qt.spline.interpolate(times + 1.3e9, keys, 1.3e9 + 2),
        qj.spline.interpolate(times, keys.numpy(), 2),
        1e-6,
    )
