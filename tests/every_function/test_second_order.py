"""A rule can be right, and its own derivative wrong."""

import gc

import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax._api.layout import split
from quatjax._backends import CustomJvp, Need
from quatjax._backends.jax import backend as on_jax
from quatjax._numerics.spiral import spiral_family
from quatjax.kinematics._linkage import chain
from quatjax.kinematics._unrolled import _tip

from assertions import close, difference_quotient
from catalogue import CASES, ROBOT
from marks import sweep


def of_case(name, **options):
    case = next(x for x in CASES if x.name == name and options.items() <= x.options.items())
    return case.bound(), case.batch(1)


def quantile_of(sigma):
    return qj.distributions.igso3.sample(jax.random.key(0), qj.identity(), sigma)


def tip_of_the_crane(values):
    """Only a fused call uses this rule."""
    return list(_tip(split(values), chain("", ROBOT._description, "tip", 0)))


# For each kernel with a rule, a call whose first derivative comes from that rule.
CALLS = {
    "_numerics.arc.arc_ratio": of_case("log_jacobian"),
    "_numerics.lengths.length": of_case("norm"),
    "_numerics.lengths.unit_and_gain": of_case("inverse"),
    "_numerics.sinc.sinc_family": of_case("exp_jacobian"),
    "_numerics.spiral.spiral_family": (
        lambda x: list(spiral_family(x[0], x[1], 0).values()),
        [np.array([[0.4, -2.5], [1.1, 3.0]])],
    ),
    "_geometry.so3.action.rotated": of_case("rotate"),
    "_geometry.so3.action.rotation_matrix": of_case("to_matrix"),
    "_geometry.so3.charts.gnomonic_point": of_case("gnomonic"),
    "_geometry.so3.eigen.top_eigenvector": of_case("nearest_rotation"),
    "_geometry.so3.exponential.exponential": of_case("exp"),
    "_geometry.so3.exponential.logarithm": of_case("log"),
    "_geometry.so3.geodesics.shortest_slerp": of_case("slerp"),
    "_geometry.so3.geodesics.squared_arc_length": of_case("losses.squared_geodesic"),
    "_geometry.so3.matrices.matrix_quaternion": of_case("from_matrix"),
    "_geometry.so3.roots.square_root": of_case("sqrt"),
    "_geometry.se2._exponential": of_case("se2.exp"),
    "_geometry.se2._logarithm": of_case("se2.log"),
    "_geometry.se3.screw_exponential": of_case("se3.exp"),
    "_geometry.se3.screw_logarithm": of_case("se3.log"),
    "_geometry.sim3._exponential": of_case("sim3.exp"),
    "_geometry.sim3._logarithm": of_case("sim3.log"),
    "distributions._bingham.form_with_moments": of_case("distributions.fisher.fit"),
    "distributions._bingham.log_integral": of_case("distributions.fisher.log_normalizer"),
    "distributions._bingham.moments": of_case("distributions.fisher.mean_matrix"),
    "distributions._quantiles.scaled_angle": (quantile_of, [np.array([0.9])]),
    "harmonics._functions._wigner_matrices": of_case("harmonics.wigner"),
    "kinematics._rates.running_product": of_case("kinematics.integrate"),
    "kinematics._unrolled._tip": (
        tip_of_the_crane,
        [np.array([[0.1, 0.7, -0.4, 0.9, 1.3]])],
    ),
    "kinematics._trees._path_products": of_case("kinematics.forward"),
    "spline._cubic._rates_without_jumps": of_case("spline.interpolate", method="cubic"),
    "_geometry.means.karcher_mean": of_case("stats.mean"),
    "stats._principal_axes": of_case("stats.principal_geodesics"),
}
RULES = {
    f"{x.__module__.removeprefix('quatjax.')}.{x.__name__}": x
    for x in gc.get_objects()
    if type(x) is CustomJvp and x.__module__.startswith("quatjax.")
}


def require_right_second_derivative(function, point):
    """Against differences of the first, in another direction."""
    rng = np.random.default_rng(1)  # not the point's seed, or a step would only scale it
    inner, outer = ([0.3 * rng.normal(size=x.shape) for x in point] for _ in range(2))

    @jax.jit
    def first_and_second(h):
        at = [x + h * step for x, step in zip(point, outer, strict=True)]
        return jax.jvp(lambda *xs: jax.jvp(function, list(xs), inner)[1], at, outer)

    wanted = difference_quotient(lambda h: first_and_second(float(h))[0], 1e-5)
    for got, x in zip(
        *map(jax.tree.leaves, (first_and_second(0.0)[1], wanted)), strict=True
    ):
        close(got, x, 1e-7 * max(1, np.abs(x).max()))


def test_every_rule_is_listed():
    assert set(RULES) == set(CALLS)


# The other rules are in PyTorch's Hessians of the catalogue, which has no sampler.
ONLY_HERE = [name for name, rule in RULES.items() if rule.need is Need.SPEED]


@pytest.mark.slow
@sweep("name", CALLS, [*ONLY_HERE, "distributions._quantiles.scaled_angle"])
def test_the_second_derivative_in_jax(name):
    require_right_second_derivative(*CALLS[name])


@pytest.mark.long
@pytest.mark.parametrize("name", CALLS)
def test_a_rule_that_holds_its_primals_still_is_caught(name, monkeypatch, request):
    rule = RULES[name].rule

    def mutant(*arguments):
        *static, primals, tangents = arguments
        return rule(*arguments)[0], rule(*static, jax.lax.stop_gradient(primals), tangents)[
            1
        ]

    monkeypatch.setattr(RULES[name], "rule", mutant)
    for forget in (jax.clear_caches, on_jax._custom_jvp.cache_clear):
        forget()
        request.addfinalizer(forget)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        require_right_second_derivative(*CALLS[name])
