import jax
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax.distributions import igso3

import exact_densities
from assertions import close, difference_quotient, scipy_of, units, wxyz
from concentrations import DRAWS, KEY
from marks import on_each_path
from samples import ONE


def angle_density(angle, sigma):
    degrees = np.arange(int(9 / sigma) + 9)[:, None]
    weights = (2 * degrees + 1) * np.exp(-degrees * (degrees + 1) * sigma**2 / 2)
    return (
        (weights * np.sin((degrees + 0.5) * angle)).sum(0) * np.sin(angle / 2) * 2 / np.pi
    )


def test_the_two_references_for_igso3_agree():
    angle, sigma = map(exact_densities.mp.mpf, (2.5, 0.4))
    series = exact_densities.heat_by_series(angle, sigma)
    assert abs(exact_densities.heat_by_images(angle, sigma) / series - 1) < 1e-100


class TestIGSO3:
    SIGMAS = np.array([0.05, 0.55, 1.19, 1.21, 3])

    def test_density_is_the_series_and_integrates_to_one(self, rng):
        nodes, weights = np.polynomial.legendre.leggauss(200)
        angles, mean = (nodes + 1) * np.pi / 2, units(rng, 4)
        q = wxyz(
            scipy_of(mean) * Rotation.from_rotvec(angles[:, None] * units(rng, 200, 3))
        )
        found = np.exp(igso3.log_prob(q, mean, self.SIGMAS[:, None]))
        found = found * 2 * np.sin(angles / 2) ** 2 / np.pi
        close(found, [angle_density(angles, sigma) for sigma in self.SIGMAS], 1e-11)
        close(found @ weights * np.pi / 2, 1, 1e-11)

    @pytest.mark.slow
    def test_score_is_the_gradient_per_step(self, rng):
        q, mean = units(rng, 2, 5, 4)
        q[1], q[2] = mean[1], qj.multiply(mean[2], [0, 0, 1, 0])
        gradient = jax.jit(
            jax.grad(lambda v: igso3.log_prob(qj.retract(q, v), mean, self.SIGMAS).sum())
        )(np.zeros((5, 3)))
        close(igso3.score(q, mean, self.SIGMAS), gradient, 1e-10)
        close(gradient[1:3], 0)

    def test_a_sigma_that_is_not_positive_gives_nan(self):
        sigmas = np.array([0, -1, np.inf, 1])
        for function in (igso3.log_prob, igso3.score):
            found = function(ONE, ONE, sigmas)
            assert np.isnan(found[:2]).all()
            close(found[2], 0)
        samples = igso3.sample(KEY, -2 * ONE, sigmas)
        close(samples[0], -ONE)
        assert np.isnan(samples[1]).all()
        close(np.linalg.norm(samples[2:], axis=1), 1)

    @pytest.mark.slow
    @pytest.mark.parametrize("dtype", ["float32", "float64"])
    def test_samples_have_the_distribution(self, dtype, rng):
        mean, sigmas = units(rng, 4).astype(dtype), self.SIGMAS.astype(dtype)
        samples = np.asarray(igso3.sample(KEY, mean, sigmas, (DRAWS,)))
        assert samples.dtype == dtype
        grid = np.linspace(0, np.pi, 4000)
        for k, sigma in enumerate(self.SIGMAS):
            steps = (scipy_of(mean).inv() * scipy_of(samples[:, k])).as_rotvec()
            angles = np.linalg.norm(steps, axis=1)
            below = integrate.cumulative_simpson(
                angle_density(grid, sigma), x=grid, initial=0
            )
            for x in (np.interp(angles, grid, below), *(steps.T / angles + 1) / 2):
                assert stats.kstest(x, "uniform").pvalue > 1e-4

    @pytest.mark.slow
    def test_samples_have_gradients_at_a_fixed_key(self, rng):
        mean, direction = rng.normal(size=(2, 4))
        sigmas = np.r_[1e-3, self.SIGMAS]

        @jax.jit
        def samples(h, sigmas=sigmas):
            return igso3.sample(KEY, mean + h * direction, sigmas * (1 + h), (20,))

        close(jax.jacrev(samples)(0.0), difference_quotient(samples), 1e-7)
        at_zero = jax.jacrev(lambda s: samples(0.0, s + 0 * sigmas))(0.0)
        close(
            at_zero,
            (samples(0.0, 0 * sigmas + 1e-7) - samples(0.0, 0 * sigmas)) / 1e-7,
            1e-5,
        )


@pytest.mark.parametrize("sigma", [3e-10, 1e-15, 1e-25])
@on_each_path("float32")
def test_a_very_sharp_one_is_a_normal_distribution(on, sigma):
    mean, q = np.eye(4)[0], np.array([[1, 0, 0, 0], [1, 0, 0, sigma / 2]])
    close(
        on("distributions.igso3.score", q, mean, np.array(sigma)) * sigma,
        [[0, 0, 0], [0, 0, -1]],
        1e-6,
    )
    peak = 0.5 * np.log(8 * np.pi) - 3 * np.log(sigma)
    close(on("distributions.igso3.log_prob", q[0], mean, np.array(sigma)), peak, 1e-4)
    if sigma > 1e-18:  # or else 1 / σ² is beyond float32
        slopes = on.gradients("distributions.igso3.log_prob", q[1], mean, np.array(sigma))
        gain = sigma / float(
            2 * (peak - 0.5 + 1)
        )  # the gradients are those of (value + 1)²
        close((slopes[0] * gain, slopes[2] * gain), ([0, 0, 0, -2], -2), 1e-5)
