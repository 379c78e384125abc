import math

import jax
import numpy as np
import pytest
from scipy.special import sph_harm_y

import quatjax as qj

from assertions import close, difference_quotient, scipy_of, units
from marks import on_each_path

POLES = np.array([[0, 0, 1.0], [0, 0, -1], [1e-9, 0, 1]])


def by_scipy(directions, last, convention="standard"):
    x, y, z = np.moveaxis(np.asarray(directions, float), -1, 0)
    angles, found = (np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)), []
    for degree in range(last + 1):
        for m in range(-degree, degree + 1):
            value = sph_harm_y(degree, abs(m), *angles) * (np.sqrt(2) if m else 1)
            sign = 1 if convention == "splat" else (-1) ** m  # SciPy's has that sign
            found.append(sign * (value.imag if m < 0 else value.real))
    return np.stack(found, -1)


def by_definition(q, degree, convention):
    """D = ∫ Y(R d) Y(d)ᵀ, by a quadrature that is exact for the product."""
    z, weights = np.polynomial.legendre.leggauss(degree + 1)
    count = 2 * degree + 1
    rim = np.sqrt(1 - z**2)[:, None] * np.exp(2j * np.pi * np.arange(count) / count)
    points = np.c_[rim.real.ravel(), rim.imag.ravel(), np.repeat(z, count)]
    turned, plain = (
        by_scipy(x, degree, convention)[:, degree**2 :]
        for x in (scipy_of(q).apply(points), points)
    )
    return turned.T * np.repeat(weights, count) @ plain * (2 * np.pi / count)


@pytest.mark.slow
@pytest.mark.default_compiler
def test_degree_ten_holds_to_100_epsilons(on, rng):
    directions = np.r_[rng.normal(size=(200, 3)), POLES].astype(on.dtype)
    got = on("harmonics.evaluate", directions, degree=10)
    close(got, by_scipy(directions, 10), 100 * on.eps)
    q = np.r_[units(rng, 5, 4), np.eye(4), [[1, 1e-8, 0, 0]]].astype(on.dtype)
    wanted = np.stack([by_definition(x, 10, "standard") for x in q])
    close(on("harmonics.wigner", q, degree=10), wanted, 100 * on.eps)


@on_each_path("float64")
@pytest.mark.parametrize("convention", ["standard", "splat"])
def test_the_turned_function_has_the_old_values_at_turned_directions(on, convention, rng):
    q, directions = units(rng, 4), np.r_[rng.normal(size=(30, 3)), POLES]
    values = by_scipy(directions, 3, convention)
    close(on("harmonics.evaluate", directions, degree=3, convention=convention), values)
    old = rng.normal(size=(5, 3, 16))
    new = on("harmonics.rotate", q, old, convention=convention)
    turned = by_scipy(scipy_of(q).apply(directions), 3, convention)
    close(new @ turned.T, old @ values.T)
    matrix = on("harmonics.wigner", q, degree=3, convention=convention)
    close(matrix, by_definition(q, 3, convention))


def test_degree_one_has_the_order_and_signs_of_each_convention():
    size = math.sqrt(3 / (4 * math.pi)) / 7
    for convention, wanted in (("standard", [3, 6, 2]), ("splat", [-3, 6, -2])):
        got = qj.harmonics.evaluate([2.0, 3, 6], 1, convention=convention)
        close(got[1:], size * np.array(wanted))


def test_derivatives_at_the_identity_and_at_a_pole():
    step = np.array([0.2, 0.5, -0.3, 0.7])
    one, pole = np.eye(4)[0], POLES[0]
    got = jax.jvp(lambda q: qj.harmonics.wigner(q, 3), (one,), (step,))[1]
    wanted = difference_quotient(lambda h: by_definition(one + h * step, 3, "standard"))
    close(got, wanted, 1e-9)
    got = jax.jvp(lambda d: qj.harmonics.evaluate(d, 3), (pole,), (step[1:],))[1]
    close(got, difference_quotient(lambda h: by_scipy(pole + h * step[1:], 3)), 1e-9)


@on_each_path("float32")
def test_degree_zero_is_a_constant(on):
    close(on("harmonics.evaluate", [[1, 2, 3]], degree=0), 0.5 / math.sqrt(math.pi), 1e-7)
    close(on("harmonics.rotate", [1, 2, 3, 4], [[5], [6]]), [[5], [6]])
    assert np.isnan(on("harmonics.rotate", [0, 0, 0, 0], [5])).all()


def test_one_rotation_is_not_spread_over_the_scene():
    def loss(q, x):
        return (qj.harmonics.rotate(q, x) ** 3).sum()

    scene = jax.ShapeDtypeStruct((1000, 3, 16), "float32")
    text = jax.jit(jax.grad(loss, (0, 1))).lower(np.ones(4, "float32"), scene).as_text()
    assert "1000x3x7xf32" in text
    assert not any(f"1000x3x{x}" in text for x in ("7x7", "49", "84"))


def test_pytorch_fuses_degree_four():
    import fused  # which skips without PyTorch

    q, harmonics = fused.torch.ones(8, 4, requires_grad=True), fused.qt.harmonics

    def call():
        for y in (harmonics.evaluate(q[:, 1:], 4), harmonics.wigner(q, 4)):
            fused.torch.autograd.grad(y, q, y)
        y = harmonics.rotate(q, coefficients)
        fused.torch.autograd.grad(y, (q, coefficients), y)

    coefficients = fused.torch.ones(8, 25, requires_grad=True)
    call()
    assert not fused.runs_arithmetic(call)


def test_bad_sizes_are_named():
    with pytest.raises(ValueError, match=r"rotate: `coefficients`.*got \(2, 15\)"):
        qj.harmonics.rotate(qj.identity(), np.zeros((2, 15)))
    with pytest.raises(ValueError, match=r"harmonics.wigner: `degree`.*got -1"):
        qj.harmonics.wigner(qj.identity(), -1)
