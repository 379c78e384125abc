import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from quatjax.least_squares import cost, solve

from assertions import close
from scenes import FIRST


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_terms_give_the_same_result_with_no_callback(scene, kind):
    sharding = NamedSharding(
        jax.make_mesh((4,), ("terms",), (kind,)), PartitionSpec("terms")
    )
    terms = scene.terms(loss="huber", loss_scale=0.1)
    wanted = solve(terms, scene.start, fixed=FIRST)
    terms[:2] = jax.tree.map(
        lambda x: jax.device_put(x, sharding) if np.ndim(x) else x, terms[:2]
    )
    assert cost(terms, wanted.variables) == pytest.approx(wanted.cost)

    def solved(terms):
        result = solve(terms, scene.start, fixed=FIRST)
        return result.cost, result

    program = jax.jit(solved).lower(terms).compile()
    assert "callback" not in program.as_text().replace("no_callback", "")
    assert "all-reduce" in program.as_text()
    assert (
        jax.eval_shape(jax.grad(solved, has_aux=True, allow_int=True), terms)[0][0]
        .data[0]
        .shape
        == scene.seen.shape
    )
    for _, result in (program(terms), solved(terms)):
        assert result.converged
        close(result.variables["points"], wanted.variables["points"], 1e-3)
        assert result.cost == pytest.approx(wanted.cost, rel=1e-6)
