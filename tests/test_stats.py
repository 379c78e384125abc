import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import quatjax as qj
from quatjax import stats

from assertions import (
    all_finite,
    close,
    difference_quotient,
    same_rotation,
    scipy_of,
    units,
    wxyz,
)
from samples import ROTATIONS, X


def steps_from(mean, q):
    return (scipy_of(mean).inv() * scipy_of(q)).as_rotvec()


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 1e-6, 0.3, 100])
def test_karcher_mean_is_stationary_and_covariance_is_about_it(spread, rng):
    q, weights = units(rng, 1, 4) + spread * rng.normal(size=(50, 4)), rng.random(50)
    mean, directions, variances = stats.principal_geodesics(q, weights)
    steps = steps_from(mean, q)
    covariance = (steps.T * weights) @ steps / weights.sum()
    close(stats.mean(q, weights), mean)
    close(weights @ steps, 0)
    close(stats.covariance(q, weights), covariance)
    close(directions.T @ np.diag(variances) @ directions, covariance)
    assert (np.diff(variances) <= 0).all()


@pytest.mark.long
def test_second_derivative_of_the_mean(rng):
    q, direction = units(rng, 1, 4) + 0.3 * rng.normal(size=(4, 4)), rng.normal(size=(4, 4))

    def slope(h):
        return jax.grad(lambda h: stats.mean(q + h * direction)[1])(h)

    both = jax.jit(jax.value_and_grad(slope))
    close(both(0.0)[1], difference_quotient(lambda h: both(h)[0]), 1e-8)


@pytest.mark.slow
def test_axes_and_weights(rng):
    q, weights = units(rng, 3, 5, 4), rng.random(5)
    wanted = stats.chordal_mean(q.swapaxes(0, 1), weights)
    close(stats.chordal_mean(q, weights, axis=1), wanted)
    close(stats.chordal_mean(q, np.tile(weights, (3, 1)), axis=-2), wanted)
    for bad in (0 * weights, weights - 0.5):
        assert np.isnan(stats.chordal_mean(q, bad, axis=1)).all()
    with pytest.raises(ValueError, match=r"stats\.mean: `weights` must have shape \(3,\)"):
        stats.mean(q, weights)
    with pytest.raises(ValueError, match="`q` must hold at least 1"):
        stats.mean(q[:0])


@pytest.mark.slow
def test_equal_variances_have_finite_derivatives():
    total = jax.jit(jax.grad(lambda q: sum(x.sum() for x in stats.principal_geodesics(q))))
    all_finite(
        [total(qj.from_rotvec(size * np.r_[np.eye(3), -np.eye(3)])) for size in (0, 0.3)]
    )


def test_samples_have_the_given_moments(rng):
    mean, root = units(rng, 4), 0.1 * rng.normal(size=(3, 3))
    covariances = np.array(
        [root @ root.T, root[:, :1] @ root[:, :1].T, np.zeros((3, 3)), -np.eye(3)]
    )
    samples = stats.sample_normal(jax.random.key(0), mean, covariances, (40_000,))
    assert samples.shape == (40_000, 4, 4)
    for k in range(3):
        steps = steps_from(mean, samples[:, k])
        standard_error = covariances[k].max() * np.sqrt(2 / len(steps))
        close(steps.T @ steps / len(steps), covariances[k], 1e-15 + 4 * standard_error)
    assert np.isnan(samples[:, 3]).all()


@pytest.mark.slow
def test_samples_are_differentiable():
    def sample(h):
        return stats.sample_normal(
            jax.random.key(0), qj.exp([h, 0, 0]), (0.1 + h) * np.eye(3) + 0.02
        )

    close(jax.jacrev(sample)(0.0), difference_quotient(sample), 1e-9)


@pytest.mark.parametrize(
    "reduce",
    [
        stats.mean,
        stats.chordal_mean,
        lambda q: qj.align_points(q[:, :3], q[:, 1:]).pose[:4],
    ],
)
@pytest.mark.long
def test_sets_reduce_across_shards(reduce, rng):
    q = units(rng, 1, 4) + 0.2 * rng.normal(size=(64, 4))
    placed = jax.device_put(
        q, NamedSharding(Mesh(np.array(jax.devices()), "n"), PartitionSpec("n"))
    )
    compiled = jax.jit(reduce).lower(placed).compile()
    assert "all-reduce" in compiled.as_text()
    assert "all-gather" not in compiled.as_text()
    same_rotation(compiled(placed), reduce(q))


def test_not_a_mean_started_at_the_identity():
    close(qj.angle(qj.stats.mean(qj.from_axis_angle(X, [170, 190], degrees=True))), np.pi)


def test_chordal_mean(rng):
    weights = rng.random(len(ROTATIONS))
    same_rotation(
        qj.stats.chordal_mean(ROTATIONS, weights), wxyz(scipy_of(ROTATIONS).mean(weights))
    )
