"""Which cases of the long sweeps over the catalogue run when."""

import pytest

from catalogue import CASES

# One of each kind of code: a series, a rule, a choice, a table, complex numbers, a group.
KINDS = [
    *("from_rotvec", "slerp", "from_matrix", "from_6d", "to_euler", "to_su2"),
    *("losses.symmetric", "se3.exp"),
]
LOOPS = ["nearest_rotation", "kinematics.integrate"]
ITERATED = [*LOOPS, "stats.mean", "spline.bspline"]
NAMES = {case.name for case in CASES}
FUSED = {case.name for case in CASES if case.is_fused}

# `make test` runs these on the cases listed, and `make test-slow` on the others.
QUICK = {
    "on_jax sharded_derivatives_match_finite_differences": [*KINDS, *LOOPS],
    "on_jax traces_under_shard_map_and_explicit_sharding": [*KINDS, *LOOPS],
    "on_jax batches_broadcast_and_match_vmap": [*KINDS, *LOOPS],
    "on_jax bad_values_spoil_their_own_element_alone": [*KINDS, *LOOPS],
    "masked_rows masked_adds_nothing_and_unmasked_stays_nan": [
        f"{path}-{name}" for path in ("jax", "fused", "plain") for name in KINDS
    ],
    "on_jax length_and_sign": [*KINDS, *LOOPS],
    "on_torch results_are_those_of_jax": [*KINDS, *LOOPS],
    "on_jax types": [*KINDS, *LOOPS],
    "accuracy forward_to_third_order_and_reverse": [
        *KINDS,
        "to_rotvec",
        "squared_geodesic",
    ],
}
# Each of these repeats one mechanism. CI runs the cases listed, and `make test-release`
# the others.
SAMPLES = {
    "torch_compilers one_graph_serves_every_batch_size": [*KINDS, "is_unit", "se3.blend"],
    "torch_compilers a_head_and_its_loss_compile": ["quaternion", "9d-aot_eager"],
    "on_jax lowers_for_accelerators_at_any_batch_size": [*KINDS, *ITERATED, "align_points"],
    "on_jax batches_broadcast_and_match_vmap": [*KINDS, *ITERATED, "align_points"],
    "masked_rows masked_adds_nothing_and_unmasked_stays_nan": [
        *("fused", "plain"),
        *(f"jax-{name}" for name in (*KINDS, *ITERATED, "distributions.fisher.log_prob")),
    ],
    "tracers a_traced_graph_has_the_first_derivative": [
        f"{tracer}-{name}"
        for tracer in ("make_fx", "jit")
        for name in (*KINDS, "nearest_rotation", "distributions.fisher.mean_matrix")
    ],
    "tracers the_older_onnx_exporter": [*KINDS, "to_matrix"],
    "tracers jet_gives_the_taylor_series": ["multiply", "from_rotvec", "to_su2", "power"],
    # In CI, `gradients_are_those_of_jax` holds the others to PyTorch's differences.
    "on_jax sharded_derivatives_match_finite_differences": [
        *KINDS,
        *ITERATED,
        *NAMES - FUSED,
    ],
    "on_jax no_nan_even_in_a_discarded_branch": [*KINDS, "between", "angle", "sim3.log"],
    "on_torch gradients_are_those_of_jax": [*FUSED, *ITERATED, "align_points"],
    "on_torch derivatives_match_finite_differences": [
        *(f"fused-{name}" for name in NAMES),
        *(f"plain-{name}" for name in KINDS),
    ],
    "on_torch linearize_and_the_form_for_inductor": [
        *KINDS,
        *ITERATED,
        "kinematics.forward",
    ],
    "on_torch three_derivatives_in_every_nesting_against_mpmath": [
        *("on_torch-from_rotvec", "on_torch-sqrt", "on_torch-squared_geodesic"),
        "on_inductor-to_rotvec",
    ],
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        test, _, case = item.name.removesuffix("]").partition("[")
        key = f"{item.path.stem} {test}".replace("test_", "")
        for table, mark in ((QUICK, pytest.mark.slow), (SAMPLES, pytest.mark.release)):
            if key in table and not f"{case}-".startswith(
                tuple(f"{x}-" for x in table[key])
            ):
                item.add_marker(mark)
