"""Comparisons and references that many tests use."""

import jax
import numpy as np
from scipy.spatial.transform import Rotation


def close(got, wanted, atol=1e-12):
    """Equal to `atol` and of one shape, with no NaN, leaf by leaf for tuples."""
    if isinstance(got, tuple):
        for a, b in zip(got, wanted, strict=True):
            close(a, b, atol)
        return
    assert np.shape(wanted) in ((), np.shape(got))
    np.testing.assert_allclose(got, wanted, rtol=0, atol=atol, equal_nan=False)


def same_rotation(a, b, atol=1e-12):
    a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    close(a * np.sign((a * b).sum(-1, keepdims=True)), b, atol)


def all_finite(tree):
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def units(rng, *shape):
    x = rng.normal(size=shape)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def scipy_of(q):
    return Rotation.from_quat(np.array(q), scalar_first=True)


def wxyz(rotation):
    return rotation.as_quat(scalar_first=True)


def difference_quotient(f, step=1e-4):
    """f′(0) for a function of one number, to fourth order in the step."""
    values = [f(k * step) for k in (-2, -1, 1, 2)]
    return jax.tree.map(
        lambda a, b, c, d: (
            (8 * (np.asarray(c) - np.asarray(b)) - (np.asarray(d) - np.asarray(a)))
            / (12 * step)
        ),
        *values,
    )


def mostly_right(verdicts):
    """Of `random_fits`. None may be wrong, and a solver may not pass by giving up."""
    assert set(verdicts) <= {"right", "NaN gradient", "not converged"}, verdicts
    assert verdicts.count("right") >= 0.9 * len(verdicts), verdicts
