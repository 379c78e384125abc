"""Every public function against the conventions in docs/conventions.md, on JAX."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from assertions import all_finite, close, difference_quotient
from catalogue import CASES, NOT_ON_ARRAYS, public_functions
from rules import BATCH, Rules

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


class TestRules(Rules):
    @pytest.fixture
    def function(self, case):
        return case.bound()

    def test_batches_broadcast_and_match_vmap(self, case):
        function, arguments = case.bound(), case.batch(BATCH)
        axes = [kind.axis for kind in case.kinds]
        together = function(*arguments)
        close(jax.jit(jax.vmap(function, axes, case.axis))(*arguments), together)

        def result_shapes(*batches):
            shaped = [
                x
                if axis is None
                else np.zeros(x.shape[:axis] + batch + x.shape[axis + 1 :])
                for x, axis, batch in zip(
                    arguments, axes, (*batches, *[()] * 4), strict=False
                )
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

    def test_types(self, case):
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
    def test_lowers_for_accelerators_at_any_batch_size(self, case):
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

    def test_sharded_derivatives_match_finite_differences(self, case, rng):
        """One compilation serves both: it is most of this file's time."""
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
            assert not [
                x for x in COLLECTIVES if x in compiled.as_text() and x not in allowed
            ]
            for x in (*results, *forward, *itertools.compress(reverse, batched)):
                assert not x.sharding.is_fully_replicated

    def test_traces_under_shard_map_and_explicit_sharding(self, case):
        function, arguments = case.bound(), case.batch(BATCH)
        shapes = [x.shape for x in leaves(function(*arguments))]
        specs = tuple(along(kind.axis) for kind in case.kinds)
        manual = jax.shard_map(
            function, mesh=MESH, in_specs=specs, out_specs=along(case.axis)
        )
        assert [x.shape for x in leaves(jax.eval_shape(manual, *arguments))] == shapes
        if case.options.get("method") == "cubic":
            return  # a documented limit: JAX cannot batch its solver over an explicit axis
        mesh = jax.make_mesh((4,), ("batch",), (AxisType.Explicit,))
        placed = [
            jax.device_put(x, NamedSharding(mesh, s))
            for x, s in zip(arguments, specs, strict=True)
        ]
        with jax.set_mesh(mesh):
            for x in leaves(jax.eval_shape(function, *placed)):
                assert x.sharding.spec[case.axis] == "batch"

    @pytest.mark.slow
    def test_no_nan_even_in_a_discarded_branch(self, case):
        arguments = [x.astype("float32") for x in case.batch(BATCH)]
        with jax.disable_jit(), jax.debug_nans(True):
            results, pull_back = jax.vjp(real_parts(case), *arguments)
            all_finite(pull_back(results))
