import itertools

import mpmath as mp
import numpy as np
import pytest

from quatjax._api.arguments import SCALAR
from quatjax._api.array_function import array_function
from quatjax._backends import xp

from fused import in_graphs, runs_arithmetic, torch

EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e3, -1e3]
DERIVATIVES = {
    "exp": mp.exp,
    "expm1": mp.exp,
    "log": lambda x: 1 / x,
    "log1p": lambda x: 1 / (1 + x),
    "tanh": lambda x: mp.sech(x) ** 2,
    "sin": mp.cos,
    "cos": lambda x: -mp.sin(x),
}
in_both_types = pytest.mark.parametrize("dtype", ["float32", "float64"])


@in_graphs
@array_function("of_one", x=SCALAR)
def of_one(x, name):
    return getattr(xp, name)(x)


@in_graphs
@array_function("of_two", a=SCALAR, b=SCALAR)
def of_two(a, b, name):
    return getattr(xp, name)(a, b)


def worst_error(got, wanted, floor=0):
    info = np.finfo(got.dtype)
    sizes = (max(abs(y), floor, float(info.tiny)) for y in wanted)
    gaps = (abs(float(x) - y) / size for x, y, size in zip(got, wanted, sizes, strict=True))
    return max(gaps) / float(info.eps)


@in_both_types
@pytest.mark.parametrize("name", DERIVATIVES)
def test_values_and_derivatives_against_mpmath(name, dtype, rng):
    info = np.finfo(dtype)
    sizes = np.exp(rng.uniform(np.log(info.tiny), np.log(info.max) - 1, 150))
    signed = np.r_[sizes * rng.choice([-1, 1], 150), rng.uniform(-3, 3, 150)]
    reach = np.log(info.max) - 0.01
    x = {
        "log": np.r_[abs(signed), 1 + rng.normal(size=50) * 1e-4],
        "log1p": signed[signed > -1],
        "exp": np.r_[signed[abs(signed) < reach], rng.uniform(-1.1 * reach, reach, 150)],
        "expm1": signed[signed < reach],
    }.get(name, signed)
    x = torch.tensor(x.astype(dtype), requires_grad=True)
    assert not runs_arithmetic(lambda: of_one(x, name).backward(torch.ones_like(x)))
    with mp.workdps(40):
        points = list(map(mp.mpf, x.tolist()))
        values = list(map(getattr(mp, name), points))
        assert worst_error(of_one(x, name).detach().numpy(), values) <= 2.5
        slopes = list(map(DERIVATIVES[name], points))
        assert worst_error(x.grad.numpy(), slopes, floor=name == "tanh") <= 2.5


@in_both_types
def test_edges_are_those_of_numpy(dtype):
    info = np.finfo(dtype)
    x = np.array([*EDGES, info.max, info.smallest_subnormal], dtype)
    pairs = np.array(list(itertools.product(EDGES, repeat=2)), dtype).T
    with np.errstate(all="ignore"):
        for name in (*DERIVATIVES, "sqrt", "floor", "rint"):
            got = of_one(torch.tensor(x), name)
            np.testing.assert_allclose(
                got, getattr(np, name)(x), 2 * info.eps, err_msg=name
            )
        for name in ("arctan2", "maximum", "minimum"):
            got = of_two(*torch.tensor(pairs), name)
            np.testing.assert_allclose(
                got, getattr(np, name)(*pairs), info.eps, err_msg=name
            )


@in_both_types
def test_the_arctangent_all_around(dtype, rng):
    points = rng.normal(size=(2, 600)) * 10.0 ** rng.integers(-8, 8, 600)
    points[0, :100] *= 1e-6
    y, x = (torch.tensor(row.astype(dtype), requires_grad=True) for row in points)
    angles = of_two(y, x, "arctan2")
    angles.sum().backward()
    with mp.workdps(40):
        pairs = [
            (mp.mpf(a), mp.mpf(b)) for a, b in zip(y.tolist(), x.tolist(), strict=True)
        ]
        assert worst_error(angles.detach().numpy(), [mp.atan2(*p) for p in pairs]) <= 2
        assert worst_error(y.grad.numpy(), [b / (a * a + b * b) for a, b in pairs]) <= 2
        assert worst_error(x.grad.numpy(), [-a / (a * a + b * b) for a, b in pairs]) <= 2
