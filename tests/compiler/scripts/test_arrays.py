"""A script's arrays against NumPy's."""

import numpy as np
import pytest

from quatjax._backends import xp

from assertions import close
from scripted import as_script

OPERATIONS = [
    lambda _, a, b: a * b[:, :1].sum(),
    lambda _, a, b: a + a.sum(-1, keepdims=True),
    lambda _, a, b: a - a.sum(1, keepdims=True) * 0.25,
    lambda library, a, b: library.where(a > 0, a, -2 * a) - 1,
    lambda library, a, b: library.amax(a, 1, keepdims=True) - a,
    lambda library, a, b: library.concatenate([a[:, 1:], abs(a[:, :2])], 1),
    lambda library, a, b: library.stack([a, -a], -1).sum(1) * 0.5,
    lambda library, a, b: library.moveaxis(a, 1, -1),
    lambda _, a, b: a[:, ::-1] * a,
    lambda _, a, b: a.reshape(1, -1, a.shape[1]),
    lambda _, a, b: (a[..., None] * b[0, 0]).sum(-2)[..., ::2],
    lambda library, a, b: library.where((a > 0).any(-1)[..., None], a, 3),
    lambda library, a, b: library.cumsum(a, 1) / a.shape[1],
]


@pytest.mark.parametrize("seed", range(4))
def test_random_programs(seed):
    """Each keeps all its steps, so that buffers live long and nests have many outputs."""
    rng = np.random.default_rng(seed)
    picks = rng.integers(0, len(OPERATIONS), 40), rng.random(40)
    a, b = rng.normal(size=(19, 3, 11)), rng.normal(size=(19, 2, 5))

    def program(library, a, b):
        found = [a, b]
        for k, share in zip(*picks, strict=True):
            found.append(OPERATIONS[k](library, found[int(share * len(found))], b))
        return found[2::3]

    alone = [program(np, x[None], y[None]) for x, y in zip(a, b, strict=True)]
    wanted = list(map(np.concatenate, zip(*alone, strict=True)))
    for x, y in zip(as_script(lambda *xs: program(xp, *xs), a, b), wanted, strict=True):
        close(x, y, 1e-12 * max(abs(y).max(), 1))


def test_a_long_sum_in_float32_keeps_its_digits():
    """Summed in order, it would be off by thousands of epsilons."""
    x = np.full((3, 100_001), 0.1, "float32") * np.float32([[1], [3], [7]])
    total, top = as_script(lambda x: (x.sum(-1), xp.amax(-x, -1)), x)
    close(total / x.sum(-1, dtype=float), np.ones(3), 3 * np.finfo("float32").eps)
    assert (top == -x[:, 0]).all()


def test_nan_and_infinity_pass_through_reductions():
    x = np.zeros((3, 50), "float32")
    x[0, 7], x[1, 40] = np.nan, np.inf
    for found in as_script(lambda x: (x.sum(-1), xp.amax(x, -1)), x):
        np.testing.assert_array_equal(found, [np.nan, np.inf, 0])
