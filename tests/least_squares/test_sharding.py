import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from quatjax.least_squares import Term, cost, prior, solve

from assertions import close
from scenes import FIRST, offset


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=str)
def sharding(request):
    mesh = jax.make_mesh((4,), ("terms",), (request.param,))
    return NamedSharding(mesh, PartitionSpec("terms"))


@pytest.mark.long
def test_sharded_terms_give_the_same_result_with_no_callback(scene, sharding):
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


@pytest.mark.slow
def test_a_sharded_mean_is_reduced_on_the_devices(rng, sharding):
    y = rng.normal(size=(8, 2))

    def mean(rows, y):
        return solve([Term(offset, [("x", rows)], (y,))], {"x": [[0.0, 0]]}).variables["x"]

    placed = jax.device_put((np.zeros(8, int), y), sharding)
    program = jax.jit(mean).lower(*placed).compile()
    assert "callback" not in program.as_text().replace("no_callback", "")
    close(program(*placed), y.mean(0, keepdims=True), 1e-6)


def test_sharded_information_is_checked_inside_a_trace(rng, sharding):
    y, information = rng.normal(size=(8, 2)), np.tile([[2.0, 1], [1, 3]], (8, 1, 1))

    @jax.jit
    def compiled(*arrays):
        return cost([prior("x", *arrays)], {"x": np.zeros((1, 2))})

    def total():
        return compiled(*jax.device_put((np.zeros(8, int), y, information), sharding))

    close(total(), np.einsum("mi,mij,mj", y, information, y) / 2)
    information[5, 0, 1] = 0
    assert np.isnan(total())
