"""A script's linear algebra against LAPACK's, on matrices that are unrolled and not."""

import numpy as np
import pytest

from quatjax._backends.scripting.linalg import eigh, inverse_factor, products

from assertions import close
from scripted import as_script

SIZES = [1, 2, 7, 13]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("size", SIZES)
def test_eigenvalues_that_repeat_or_vanish(size, dtype, rng):
    axes = np.linalg.qr(rng.normal(size=(5, size, size)))[0]
    values = np.sort(rng.normal(size=(5, size)))
    values[1], values[2], values[3, : size // 2] = 1, 0, values[3, 0]
    values[4] = np.logspace(-12, 0, size) * 1e15
    m = axes * values[:, None] @ axes.mT
    found, vectors = as_script(eigh, m.astype(dtype))
    scale, atol = np.maximum(abs(values).max(-1), 1), 30 * np.finfo(dtype).eps
    close(found / scale[:, None], values / scale[:, None], atol)
    close(vectors.mT @ vectors, np.broadcast_to(np.eye(size), m.shape), atol)
    close((vectors * found[:, None] @ vectors.mT - m) / scale[:, None, None], 0 * m, atol)


@pytest.mark.parametrize("size", SIZES)
def test_the_inverse_factor_or_nan(size, rng):
    roots = rng.normal(size=(3, size, size + 3))
    m = roots @ roots.mT
    m[2, -1, -1] = -1
    found = as_script(inverse_factor, m)
    close(found[:2], np.linalg.inv(np.linalg.cholesky(m[:2])), 1e-10)
    assert np.isnan(found[2]).any()


@pytest.mark.parametrize(("rows", "columns", "terms"), [(1, 11, 40), (7, 4, 17), (3, 2, 5)])
def test_products(rows, columns, terms, rng):
    a, b = rng.normal(size=(3, 2, rows, terms)), rng.normal(size=(3, 1, columns, terms))
    found = as_script(lambda a, b: (products(a, b), products(a, a)), a, b)
    close(found, (a @ b.mT, a @ a.mT), 1e-13)
