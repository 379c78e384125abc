"""Every public function against the conventions in docs/conventions.md, on JAX.

Compiling is what costs, so each function has one program for its value and its gradient.
What every function gets from `array_function` is tested on one of each signature.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import quatjax as qj

import rules
from assertions import all_finite, close, difference_quotient
from catalogue import (
    CASES,
    DIFFERENTIABLE,
    NOT_ON_ARRAYS,
    PREDICATES,
    SIGNATURES,
    public_functions,
)
from marks import sweep
from rules import BATCH

COLLECTIVES = (
    "all-reduce",
    "all-gather",
    "all-to-all",
    "collective-permute",
    "reduce-scatter",
)
MESH = Mesh(np.array(jax.devices()), ("batch",))
leaves = jax.tree.leaves


def test_every_public_function_is_listed():
    assert set(public_functions()) == {case.name for case in CASES} | NOT_ON_ARRAYS


def along(axis):
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, "batch")


def sharded(x, axis):
    return jax.device_put(x, NamedSharding(MESH, along(axis)))


def real_parts(case):
    """The function, returning a list of its differentiable results as real arrays."""

    def function(*arguments):
        results = [x for x in leaves(case.bound()(*arguments)) if x.dtype != bool]
        return [x.real + 2 * x.imag if jnp.iscomplexobj(x) else x for x in results]

    return function


def weights_for(x):
    """Cotangents that differ from place to place, as in `fused.value_and_gradient`."""
    is_complex = jnp.iscomplexobj(x)
    shape = (*x.shape, 2) if is_complex else x.shape
    weights = np.cos(np.arange(np.prod(shape))).reshape(shape)
    return weights[..., 0] - 1j * weights[..., 1] if is_complex else weights


@functools.lru_cache(1)
def program_of(case):
    """From arguments, and a mask over the batch, to the gradients and the results."""

    def masked_sum(arguments, mask):
        results = case.bound()(*arguments)
        terms = [(x * weights_for(x)).real for x in leaves(results) if x.dtype != bool]
        rows = [jnp.moveaxis(x, case.axis, 0).reshape(BATCH, -1) for x in terms]
        return sum((jnp.where(mask[:, None], x, 0).sum() for x in rows), 0.0), results

    return jax.jit(jax.grad(masked_sum, has_aux=True))


def gradients_and_results(case, *arguments):
    return jax.device_get(program_of(case)(list(arguments), np.ones(BATCH, bool)))


class Values:
    """The tests of one case run together, and share its program."""

    @pytest.fixture
    def function(self, case):
        return lambda *arguments: gradients_and_results(case, *arguments)[1]

    def test_length_and_sign(self, case, function):
        rules.require_no_effect_of_length_and_sign(case, function, "float64")

    def test_bad_values_spoil_their_own_element_alone(self, case, function):
        rules.require_bad_values_to_spoil_their_own_element_alone(case, function)

    def test_float32_is_kept(self, case):
        narrow = [x.astype("float32") for x in case.batch(BATCH)]
        for x in leaves(jax.eval_shape(case.bound(), *narrow)):
            assert x.dtype in (jnp.float32, jnp.complex64, bool)

    def test_pytorch_has_the_same_results(self, case, function):
        torch = pytest.importorskip("torch")
        wanted = function(*case.batch(BATCH))
        for fuses in (True, False):
            given = [torch.tensor(x) for x in case.batch(BATCH)]
            got = qj.torch.fusion(fuses)(case.bound(qj.torch))(*given)
            assert not isinstance(wanted, tuple) or type(got) is type(wanted)
            for x in given:
                x.zero_()  # no result shares their memory
            for a, b in zip(leaves(got), leaves(wanted), strict=True):
                assert a.is_contiguous()
                assert a.numpy().dtype == b.dtype
                close(a.numpy(), b)


@sweep("case", PREDICATES, ["is_close"], rest="slow")
class TestPredicates(Values):
    pass


# Sets and sequences take seconds each to compile, and have tests of their own in JAX.
SINGLE_ELEMENTS = [str(case) for case in DIFFERENTIABLE if case.is_fused]


@sweep("case", DIFFERENTIABLE, SIGNATURES, slow=[*SINGLE_ELEMENTS, "align_points-True"])
class TestMaps(Values):
    def test_the_gradient_matches_finite_differences(self, case, function, rng):
        arguments = case.batch(BATCH)
        directions = [rng.normal(size=x.shape) for x in arguments]
        changes = difference_quotient(
            lambda h: function(
                *(x + h * d for x, d in zip(arguments, directions, strict=True))
            ),
            1e-5,
        )
        terms = np.concatenate([(x * weights_for(x)).real.ravel() for x in leaves(changes)])
        gradients = gradients_and_results(case, *arguments)[0]
        got = sum(map(np.vdot, gradients, directions))
        close(got, terms.sum(), 1e-7 * max(1, np.abs(terms).max()))

    def test_pytorch_has_the_same_gradient(self, case):
        import fused

        wanted = gradients_and_results(case, *case.batch(BATCH))[0]
        given = [fused.torch.tensor(x) for x in case.batch(BATCH)]
        for path in (fused.value_and_gradient, fused.on_the_plain_path):
            close(path(case.bound(qj.torch), given)[-len(wanted) :], wanted)

    def test_masked_rows_add_nothing_and_unmasked_ones_stay_nan(self, case):
        rules.require_masked_rows_to_add_nothing(case, program_of(case))


@pytest.mark.slow
@sweep("case", DIFFERENTIABLE, ["slerp", "se3.compose", "kinematics.integrate"])
def test_masked_rows_add_nothing_to_a_shared_gradient(case):
    """Each choice of shapes compiles, so only the last argument that can has the batch."""
    last = max(k for k, kind in enumerate(case.kinds) if kind.axis is not None)
    rules.require_masked_rows_to_add_nothing(case, program_of(case), [last])


@sweep("case", CASES, SIGNATURES)
def test_bad_arguments_are_named(case):
    rules.require_bad_arguments_to_be_named(case, case.bound())


@pytest.mark.slow
@sweep("case", CASES, [*SIGNATURES, "nearest_rotation", "stats.mean"])
def test_batches_broadcast_and_match_vmap(case):
    function, arguments = case.bound(), case.batch(BATCH)
    axes = [kind.axis for kind in case.kinds]
    together = function(*arguments)
    close(jax.jit(jax.vmap(function, axes, case.axis))(*arguments), together)

    def result_shapes(*batches):
        shaped = [
            x if axis is None else np.zeros(x.shape[:axis] + batch + x.shape[axis + 1 :])
            for x, axis, batch in zip(arguments, axes, (*batches, *[()] * 4), strict=False)
        ]
        return [x.shape for x in leaves(jax.eval_shape(function, *shaped))]

    def expected(batch):
        return [
            x.shape[: case.axis] + batch + x.shape[case.axis + 1 :]
            for x in leaves(together)
        ]

    assert result_shapes((0,), (0,), (0,)) == expected((0,))
    several = sum(axis is not None for axis in axes) > 1
    mixed = [(2, 1), (3,), ()] if several else [(2, 3)] * 3
    assert result_shapes(*mixed) == expected((2, 3))


@sweep("case", CASES, SIGNATURES)
def test_types(case):
    function, arguments = case.bound(), case.batch(BATCH)
    exact = leaves(function(*arguments))
    from_lists = jax.eval_shape(lambda: function(*(x.tolist() for x in arguments)))
    assert [(x.shape, x.dtype) for x in leaves(from_lists)] == [
        (x.shape, x.dtype) for x in exact
    ]
    for got, wanted in zip(
        leaves(function(*(x.astype("float32") for x in arguments))), exact, strict=True
    ):
        assert got.dtype in (jnp.float32, jnp.complex64, bool)
        close(np.asarray(got), np.asarray(wanted), 1e-4 * max(1, np.abs(wanted).max()))
    for given, kept in (("bfloat16", "bfloat16"), ("int32", "float64")):
        typed = [jax.ShapeDtypeStruct(x.shape, jnp.dtype(given)) for x in arguments]
        for got in leaves(jax.eval_shape(function, *typed)):
            assert got.dtype == kept or not jnp.issubdtype(got.dtype, jnp.floating)


@pytest.mark.slow
@sweep(
    "case",
    CASES,
    [*SIGNATURES, "nearest_rotation", "stats.mean", "spline.bspline", "align_points-True"],
)
def test_lowers_for_accelerators_at_any_batch_size(case):
    (size,) = jax.export.symbolic_shape("size")
    specs = [
        jax.ShapeDtypeStruct(
            [size if k == kind.axis else n for k, n in enumerate(x.shape)], jnp.float32
        )
        for x, kind in zip(case.batch(1), case.kinds, strict=True)
    ]
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(case.bound()), platforms=("cuda", "tpu"))(
            *specs
        )
    assert exported.out_avals[0].shape[case.axis] == size
    assert "dot_general" not in exported.mlir_module()  # matrix units lose digits


@pytest.mark.slow
@sweep(
    "case",
    CASES,
    ["slerp", "to_su2", "losses.symmetric", "nearest_rotation", "kinematics.integrate"],
)
def test_sharded_derivatives_match_finite_differences(case, rng):
    function, arguments = real_parts(case), case.batch(BATCH)
    directions = [rng.normal(size=x.shape) for x in arguments]
    weights = [rng.normal(size=x.shape) for x in function(*arguments)]
    batched = [kind.axis is not None for kind in case.kinds]

    def derivatives(at, directions, weights):
        results, linear = jax.linearize(function, *at)
        transposed = jax.linear_transpose(linear, *at)
        return results, linear(*directions), transposed(weights)

    placed = (
        *(
            [sharded(x, k.axis) for x, k in zip(xs, case.kinds, strict=True)]
            for xs in (arguments, directions)
        ),
        [sharded(x, case.axis) for x in weights],
    )
    compiled = jax.jit(derivatives).lower(*placed).compile()
    results, forward, reverse = compiled(*placed)
    close(tuple(results), function(*arguments), 1e-11)
    wanted = difference_quotient(
        lambda h: function(
            *(x + h * d for x, d in zip(arguments, directions, strict=True))
        ),
        1e-5,
    )
    for got, expected in zip(forward, wanted, strict=True):
        close(got, expected, 1e-7 * max(1, np.abs(expected).max()))
    paired = [
        sum(np.vdot(a, b) for a, b in zip(*pair, strict=True))
        for pair in ((reverse, directions), (forward, weights))
    ]
    assert paired[0] == pytest.approx(paired[1], rel=1e-10, abs=1e-10)

    if case.per_element and results:
        # The gradient of an argument that the batch shares is a sum over the shards.
        allowed = () if all(batched) else ("all-reduce",)
        assert not [x for x in COLLECTIVES if x in compiled.as_text() and x not in allowed]
        for x in (*results, *forward, *itertools.compress(reverse, batched)):
            assert not x.sharding.is_fully_replicated


@sweep("case", CASES, SIGNATURES)
def test_traces_under_shard_map(case):
    function, arguments = case.bound(), case.batch(BATCH)
    specs = tuple(along(kind.axis) for kind in case.kinds)
    manual = jax.shard_map(function, mesh=MESH, in_specs=specs, out_specs=along(case.axis))
    got, wanted = (leaves(jax.eval_shape(f, *arguments)) for f in (manual, function))
    assert [x.shape for x in got] == [x.shape for x in wanted]


# A documented limit: JAX cannot batch the cubic spline's solver over an explicit axis.
@sweep("case", [x for x in CASES if x.options.get("method") != "cubic"], SIGNATURES)
def test_traces_under_explicit_sharding(case):
    mesh = jax.make_mesh((4,), ("batch",), (AxisType.Explicit,))
    placed = [
        jax.device_put(x, NamedSharding(mesh, along(kind.axis)))
        for x, kind in zip(case.batch(BATCH), case.kinds, strict=True)
    ]
    with jax.set_mesh(mesh):
        for x in leaves(jax.eval_shape(case.bound(), *placed)):
            assert x.sharding.spec[case.axis] == "batch"


@pytest.mark.slow
@sweep("case", DIFFERENTIABLE, ["from_rotvec", "slerp", "from_matrix", "between", "angle"])
def test_no_nan_even_in_a_discarded_branch(case):
    arguments = [x.astype("float32") for x in case.batch(BATCH)]
    with jax.disable_jit(), jax.debug_nans(True):
        results, pull_back = jax.vjp(real_parts(case), *arguments)
        all_finite(pull_back(results))
