import functools

import jax
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.transform import Rotation

import quatjax as qj
from quatjax.distributions import fisher

from assertions import close, difference_quotient, scipy_of, units, wxyz
from concentrations import DRAWS, KEY, VALUES, skewed
from marks import long
from samples import ONE


@functools.cache
def quadrature():
    """Rotations and weights that integrate smooth functions under the uniform density."""
    heights, weights = np.polynomial.legendre.leggauss(24)
    turns = np.arange(48) * np.pi / 24
    a, b, c = np.meshgrid(turns, np.arccos(heights), turns, indexing="ij")
    shares = np.broadcast_to(weights[:, None], a.shape).ravel()
    angles = np.c_[a.ravel(), b.ravel(), c.ravel()]
    return wxyz(Rotation.from_euler("ZYZ", angles)), shares / shares.sum()


class TestFisher:
    @pytest.mark.slow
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

    @pytest.mark.slow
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

    @pytest.mark.default_compiler
    @pytest.mark.parametrize("dtype", ["float32", long("float64")])
    @pytest.mark.slow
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

    @pytest.mark.slow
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

    @pytest.mark.slow
    def test_a_bad_row_ends_the_loop_and_spoils_no_other(self):
        matrices = skewed([(3, 2, 1)] * 3)
        matrices[1, 0, 0], matrices[2, 1, 1] = np.nan, np.inf
        keys = jax.random.split(KEY, 3)
        samples = jax.vmap(fisher.sample)(keys, matrices)
        assert np.isnan(samples[1:]).all()
        close(samples[0], fisher.sample(keys[0], matrices[0]))
        close(jax.grad(lambda m: fisher.sample(KEY, m).sum())(matrices[0]), 0)

    @pytest.mark.slow
    def test_fit_recovers_the_matrix_that_weights_a_grid(self):
        (q, shares), matrices = quadrature(), skewed(VALUES)
        energies = np.einsum("kij,nij->nk", matrices, scipy_of(q).as_matrix())
        close(fisher.fit(q, np.exp(energies) * shares[:, None]), matrices, 1e-9)

    @pytest.mark.parametrize("dtype", ["float32", "float64"])
    @pytest.mark.long
    def test_fit_recovers_the_matrix_of_samples(self, dtype):
        matrices = skewed([(30, 20, -10), (1e5, 7e4, 5e4)]).astype(dtype)
        found = fisher.fit(fisher.sample(KEY, matrices, (DRAWS,)))
        sizes = np.linalg.norm(matrices, axis=(1, 2), keepdims=True)
        close((found - matrices) / sizes, 0, 0.04)

    @pytest.mark.slow
    def test_fit_is_nan_where_the_likelihood_has_no_maximum(self, rng):
        q, weights = units(rng, 6, 4, 4), np.ones((6, 4))
        weights[3:, 0] = 0
        q[:, 1] = q[0, 1]
        q[:, 2] = qj.multiply(q[0, 2], qj.from_rotvec(rng.normal(size=(6, 1)) * [1, 2, 3]))
        found = fisher.fit(q, weights)
        assert np.isnan(found[:3]).all()
        close(fisher.mean_matrix(found[3]), scipy_of(q[:, 3]).as_matrix().mean(0), 1e-11)

    @pytest.mark.long
    def test_second_derivative_of_fit(self, rng):
        q, direction = rng.normal(size=(2, 9, 4))
        slope = jax.jit(
            lambda h: jax.jvp(fisher.fit, (q + h * direction,), (direction,))[1]
        )
        close(jax.jacfwd(slope)(0.0), difference_quotient(slope), 1e-6)
