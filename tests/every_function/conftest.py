import pytest

# In these two tests, these functions take several times as long to compile as the others.
LONG_CASES = {
    "test_sharded_derivatives_match_finite_differences": (
        "align",
        "stats.",
        "fisher.",
        "sim3.",
    ),
    "test_forward_to_third_order_and_reverse": ("sim3.",),
}

# These repeat one mechanism over the whole catalogue. CI runs them on the cases named here,
# and `make test-release` on the others.
_KINDS = (
    "from_rotvec slerp from_matrix from_6d to_euler-ZYX to_su2 losses.symmetric se3.exp"
)
SAMPLES = {
    "test_one_graph_serves_every_batch_size": f"{_KINDS} is_unit se3.blend se2.log",
    "test_linearize_and_the_form_for_inductor": f"{_KINDS} nearest_rotation stats.mean "
    "kinematics.integrate kinematics.forward spline.bspline",
    "test_no_nan_even_in_a_discarded_branch": f"{_KINDS} nearest_rotation between angle "
    "sim3.log distributions.igso3.score",
    "test_three_derivatives_in_every_nesting_against_mpmath": "on_torch-from_rotvec "
    "on_torch-sqrt on_torch-squared_geodesic on_inductor-to_rotvec",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        test, _, case = item.name.partition("[")
        if any(name in case for name in LONG_CASES.get(test, ())):
            item.add_marker(pytest.mark.slow)
        if test in SAMPLES and not f"{case[:-1]}-".startswith(
            tuple(f"{name}-" for name in SAMPLES[test].split())
        ):
            item.add_marker(pytest.mark.release)
