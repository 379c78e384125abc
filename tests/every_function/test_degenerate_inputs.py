"""Where a result is open or has a kink, no NaN is made, even in a discarded branch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from assertions import all_finite
from marks import hard_case
from samples import I32, J32, K32, ONE32

DEGENERATE = pytest.mark.parametrize(
    ("function", "points"),
    [
        (lambda m, q: m.sqrt(q), [-ONE32, 0 * ONE32, -ONE32 + 1e-20 * J32]),
        (lambda m, q: m.general_log(q), [-ONE32, ONE32, ONE32 + 1e-30 * J32]),
        (lambda m, q: m.polar(q), [ONE32, -ONE32]),
        (lambda m, q: m.polar_jacobian(q), [ONE32, -ONE32]),
        (lambda m, q: m.cayley_inverse(q), [ONE32, I32, -ONE32 + 1e-5 * J32]),
        (lambda m, q: m.angle(q), [ONE32, -ONE32, I32]),
        (lambda m, q: m.slerp(ONE32, q, 0.5, shortest=False), [ONE32, -ONE32, I32]),
        (lambda m, q: m.swing_twist(q, [0, 0, 1]), [ONE32, I32, K32]),
        (lambda m, q: m.to_euler(q, "ZYZ"), [ONE32, I32, K32]),
        (lambda m, q: m.factorize(q, np.eye(3)), [ONE32 + J32, I32, K32]),
        (lambda m, v: m.between([1, 0, 0], v), [[1, 0, 0], [-1, 0, 0]]),
        (lambda m, x: m.from_6d(x), [[0] * 6, np.eye(6)[0], np.eye(6)[5], [1] * 6]),
        (
            lambda m, x: m.nearest_rotation(x),
            [np.zeros((3, 3)), np.diag([1, 0, 0]), -np.eye(3)],
        ),
        (lambda m, q: m.power(q, 2), [0 * ONE32, -ONE32]),
    ],
)


@pytest.mark.long
@hard_case
@DEGENERATE
def test_in_jax(function, points):
    with jax.disable_jit(), jax.debug_nans(True):
        for x in points:
            value, pull_back = jax.vjp(lambda x: function(qj, x), jnp.asarray(x, "float32"))
            all_finite((value, pull_back(jax.tree.map(jnp.ones_like, value))))


@pytest.mark.parametrize("fuses", [False, True], ids=["plain", "fused"])
@DEGENERATE
def test_in_pytorch(function, points, fuses):
    torch = pytest.importorskip("torch")
    for point in points:
        x = torch.tensor(np.array(point, "float32"), requires_grad=True)
        total = sum(
            y.sum() for y in jax.tree.leaves(qj.torch.fusion(fuses)(function)(qj.torch, x))
        )
        with torch.autograd.set_detect_anomaly(True):
            total.backward()
        all_finite((total.item(), x.grad.numpy()))
