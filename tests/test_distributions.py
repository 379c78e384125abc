"""Matrix Fisher and IGSO(3), against mpmath, quadrature and statistics."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax.distributions import fisher, igso3

import exact_densities
from assertions import close, difference_quotient, scipy_of, units, wxyz

KEY = jax.random.key(0)
ONE = np.eye(4)[0]
DRAWS = 20_000
# Uniform, tied, of low rank, with a negative determinant, and with a circle of modes.
VALUES = [(0, 0, 0), (3, 2, 1), (4, 4, 4), (6, 0, 0), (7, 4, -2), (5, 3, -3)]


def skewed(values, seed=0):
    left, right = Rotation.random(2, np.random.default_rng(seed)).as_matrix()
    return left * np.asarray(values, float)[..., None, :] @ right


@functools.cache
def quadrature():
    """Rotations and weights that integrate smooth functions under the uniform density."""
    heights, weights = np.polynomial.legendre.leggauss(24)
    turns = np.arange(48) * np.pi / 24
    a, b, c = np.meshgrid(turns, np.arccos(heights), turns, indexing="ij")
    shares = np.broadcast_to(weights[:, None], a.shape).ravel()
    angles = np.c_[a.ravel(), b.ravel(), c.ravel()]
    return wxyz(Rotation.from_euler("ZYZ", angles)), shares / shares.sum()


def angle_density(angle, sigma):
    degrees = np.arange(int(9 / sigma) + 9)[:, None]
    weights = (2 * degrees + 1) * np.exp(-degrees * (degrees + 1) * sigma**2 / 2)
    return (
        (weights * np.sin((degrees + 0.5) * angle)).sum(0) * np.sin(angle / 2) * 2 / np.pi
    )


def torch_derivatives(function, inputs, directions):
    import torch

    def at(x, direction):
        def both(x):
            gradient, value = torch.func.grad_and_value(function)(x)
            return value, (gradient * direction).sum()

        firsts, seconds = torch.func.jvp(both, (x,), (direction,))
        return *firsts, seconds[1]

    return torch.func.vmap(at)(torch.tensor(inputs), torch.tensor(directions))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`torch.jit.script.*:DeprecationWarning")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_against_mpmath_in_both_frameworks(dtype):
    sigmas, sizes = (1e-3, 0.3, 1.19, 1.21, 10), (1, 1e6)
    close(exact_densities.igso3_errors(dtype, sigmas=sigmas), 0, 4)
    close(exact_densities.fisher_errors(dtype, sizes=sizes), 0, 24)
    pytest.importorskip("torch")
    close(exact_densities.igso3_errors(dtype, qj.torch, torch_derivatives, sigmas), 0, 4)
    close(exact_densities.fisher_errors(dtype, qj.torch, torch_derivatives, sizes), 0, 24)


def test_the_two_references_for_igso3_agree():
    angle, sigma = map(exact_densities.mp.mpf, (2.5, 0.4))
    series = exact_densities.heat_by_series(angle, sigma)
    assert abs(exact_densities.heat_by_images(angle, sigma) / series - 1) < 1e-100


class TestFisher:
    def test_density_mean_and_entropy_are_those_of_quadrature(self):
        (q, shares), matrices = quadrature(), skewed(VALUES)
        rotations = scipy_of(q).as_matrix()
        energies = np.einsum("kij,nij->kn", matrices, rotations)
        normalizers = np.log(np.exp(energies) @ shares)
        logs = energies - normalizers[:, None]
        found = fisher.log_prob(q, matrices[:, None])
        close(found, logs)
        close(np.exp(found) @ shares, 1)
        close(fisher.log_normalizer(matrices), normalizers)
        close(fisher.entropy(matrices), -(np.exp(logs) * logs) @ shares)
        means = np.einsum("kn,nij->kij", np.exp(logs) * shares, rotations)
        close(fisher.mean_matrix(matrices), means)

    def test_three_derivatives_are_the_cumulants(self, rng):
        (q, shares), matrices = quadrature(), skewed(VALUES)
        direction = units(rng, 9).reshape(3, 3)
        orders = [lambda h: fisher.log_normalizer(matrices + h * direction[None])]
        for _ in range(3):
            orders.append(lambda h, f=orders[-1]: jax.jvp(f, (h,), (1.0,))[1])
        rotations = scipy_of(q).as_matrix()
        chances = np.exp(np.einsum("kij,nij->kn", matrices, rotations)) * shares
        chances /= chances.sum(1, keepdims=True)
        x = (rotations * direction).sum((1, 2))
        mean = chances @ x
        wanted = [mean, *((chances * (x - mean[:, None]) ** k).sum(1) for k in (2, 3))]
        close(jax.jit(lambda h: tuple(f(h) for f in orders[1:]))(0.0), wanted, 1e-11)

    @pytest.mark.rounding
    @pytest.mark.parametrize("dtype", ["float32", "float64"])
    def test_nothing_cancels_where_it_is_sharp(self, dtype):
        """For s I the normalizer is exp(s) (I₀ − I₁)(2s)."""
        sizes = np.array([0, 0.1, 30, 1e3, 1e6])
        gaps = special.ive(0, 2 * sizes) - special.ive(1, 2 * sizes)
        matrices = (sizes[:, None, None] * np.eye(3)).astype(dtype)
        limit = 1e-5 if dtype == "float32" else 1e-8  # the reference cancels
        close(fisher.log_prob(ONE.astype(dtype), matrices), -np.log(gaps), limit)
        close(fisher.entropy(matrices)[-1], np.log(gaps[-1]) + 1.5, 1e-5)

    def test_bingham_is_the_same_distribution(self, rng):
        q, a = units(rng, 9, 4), rng.normal(size=(4, 4))
        excess = fisher.log_prob(q, fisher.from_bingham(a)) - ((q @ a) * q).sum(1)
        close(excess, excess[0])
        close(
            fisher.to_bingham(fisher.from_bingham(a)),
            (a + a.T - np.eye(4) * a.trace() / 2) / 2,
        )

    def test_samples_have_the_distribution(self):
        (q, shares), matrices = quadrature(), skewed(VALUES)
        samples = np.asarray(
            jax.jit(fisher.sample, static_argnums=2)(KEY, matrices, (DRAWS,))
        )
        assert samples.shape == (DRAWS, len(VALUES), 4)
        assert (samples[..., 0] >= 0).all()
        grid = scipy_of(q).as_matrix().reshape(-1, 9)
        for k, matrix in enumerate(matrices):
            chances = np.exp(grid @ matrix.ravel()) * shares
            drawn = scipy_of(samples[:, k]).as_matrix().reshape(-1, 9)
            for power in (1, 2, 3):
                gaps = (drawn**power).mean(0) - chances @ grid**power / chances.sum()
                close(gaps / (drawn**power).std(0) * DRAWS**0.5, 0, 4.5)
            close(np.corrcoef(drawn[1:, 0], drawn[:-1, 0])[0, 1], 0, 4.5 / DRAWS**0.5)

    def test_sharp_samples_are_normal_in_float32(self):
        values = np.array([1e6, 3e5, -1e5], "float32")
        steps = np.asarray(qj.to_rotvec(fisher.sample(KEY, np.diag(values), (DRAWS,))))
        assert steps.dtype == "float32"
        for column in (steps * np.sqrt(values.sum() - values)).T:
            assert stats.kstest(column, "norm").pvalue > 1e-3

    def test_a_bad_row_ends_the_loop_and_spoils_no_other(self):
        matrices = skewed([(3, 2, 1)] * 3)
        matrices[1, 0, 0], matrices[2, 1, 1] = np.nan, np.inf
        keys = jax.random.split(KEY, 3)
        samples = jax.vmap(fisher.sample)(keys, matrices)
        assert np.isnan(samples[1:]).all()
        close(samples[0], fisher.sample(keys[0], matrices[0]))
        close(jax.grad(lambda m: fisher.sample(KEY, m).sum())(matrices[0]), 0)

    def test_fit_recovers_the_matrix_that_weights_a_grid(self):
        (q, shares), matrices = quadrature(), skewed(VALUES)
        energies = np.einsum("kij,nij->nk", matrices, scipy_of(q).as_matrix())
        close(fisher.fit(q, np.exp(energies) * shares[:, None]), matrices, 1e-9)

    @pytest.mark.parametrize("dtype", ["float32", "float64"])
    def test_fit_recovers_the_matrix_of_samples(self, dtype):
        matrices = skewed([(30, 20, -10), (1e5, 7e4, 5e4)]).astype(dtype)
        found = fisher.fit(fisher.sample(KEY, matrices, (DRAWS,)))
        sizes = np.linalg.norm(matrices, axis=(1, 2), keepdims=True)
        close((found - matrices) / sizes, 0, 0.04)

    def test_fit_is_nan_where_the_likelihood_has_no_maximum(self, rng):
        q, weights = units(rng, 6, 4, 4), np.ones((6, 4))
        weights[3:, 0] = 0
        q[:, 1] = q[0, 1]
        q[:, 2] = qj.multiply(q[0, 2], qj.from_rotvec(rng.normal(size=(6, 1)) * [1, 2, 3]))
        found = fisher.fit(q, weights)
        assert np.isnan(found[:3]).all()
        close(fisher.mean_matrix(found[3]), scipy_of(q[:, 3]).as_matrix().mean(0), 1e-11)

    @pytest.mark.slow
    def test_second_derivative_of_fit(self, rng):
        q, direction = rng.normal(size=(2, 9, 4))
        slope = jax.jit(
            lambda h: jax.jvp(fisher.fit, (q + h * direction,), (direction,))[1]
        )
        close(jax.jacfwd(slope)(0.0), difference_quotient(slope), 1e-6)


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


class TestInPyTorch:
    @pytest.fixture
    def torch(self):
        return pytest.importorskip("torch")

    def test_fisher_samples(self, torch):
        matrices = torch.tensor(skewed(VALUES), requires_grad=True)
        sample = qj.torch.distributions.fisher.sample
        samples = sample(0, matrices, (DRAWS,))
        assert not samples.requires_grad
        assert torch.equal(
            samples, sample(torch.Generator().manual_seed(0), matrices, (DRAWS,))
        )
        close(qj.torch.to_matrix(samples).mean(0), fisher.mean_matrix(skewed(VALUES)), 0.02)
        assert sample(0, torch.full((3, 3), torch.nan)).isnan().all()

    def test_igso3_samples(self, torch):
        sigma = torch.tensor([0.1, 0.7, 1.5], dtype=torch.float64, requires_grad=True)
        mean = torch.tensor(ONE, requires_grad=True)
        sample = qj.torch.distributions.igso3.sample
        traces = 4 * sample(0, mean, sigma, (DRAWS,))[..., 0].square().mean(0) - 1
        wanted = 3 * np.exp(-(sigma.detach().numpy() ** 2))
        close(traces.detach(), wanted, 0.03)
        (slopes,) = torch.autograd.grad(traces.sum(), sigma)
        close(slopes, -2 * sigma.detach().numpy() * wanted, 0.04)
        assert torch.autograd.gradcheck(lambda *x: sample(0, *x, (2,)), (mean, sigma))


def test_samplers_name_a_bad_argument():
    with pytest.raises(ValueError, match=r"fisher\.sample: `matrix`"):
        fisher.sample(KEY, jnp.zeros(9))
    with pytest.raises(ValueError, match=r"igso3\.sample: .*`sigma`"):
        igso3.sample(KEY, jnp.ones((2, 4)), jnp.ones(3))
