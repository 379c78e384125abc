"""The pose graph's cost, its solver, and derivatives through it."""

import dataclasses
import pickle
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import logm

import quatjax as qj
from quatjax import posegraph, se3

from assertions import close, difference_quotient
from false_closures import examined, true_edges, with_edges, with_false_closures
from pose_graph import made_up_graph

replace = dataclasses.replace


@pytest.fixture(scope="module")
def graph():
    graph, _ = made_up_graph(laps=3, per_lap=6, noise=0.1)
    roots = np.random.default_rng(0).normal(size=graph.information.shape)
    return replace(graph, information=roots @ roots.mT + np.eye(6))


def test_cost_against_matrix_logarithms(graph):
    x, z = (
        np.asarray(se3.to_matrix(graph.poses)),
        np.asarray(se3.to_matrix(graph.measurements)),
    )
    squares = []
    for (i, j), measured, information in zip(
        graph.edges, z, graph.information, strict=True
    ):
        step = logm(np.linalg.inv(x[i] @ measured) @ x[j])
        r = np.r_[step[:3, 3], step[2, 1], step[0, 2], step[1, 0]]
        squares.append(r @ information @ r)
    s = np.array(squares)
    wanted = {
        None: s,
        "huber": np.where(s > 4, 4 * np.sqrt(s) - 4, s),
        "cauchy": 4 * np.log1p(s / 4),
    }
    for loss, terms in wanted.items():
        assert posegraph.cost(graph, loss=loss, loss_scale=2) == pytest.approx(
            terms.sum() / 2, rel=1e-10
        )


@pytest.mark.parametrize("loss", [None, "huber", "cauchy"])
def test_solution_is_stationary(graph, loss):
    options = {"loss": loss, "loss_scale": 0.3}
    solution = posegraph.solve(graph, **options, tolerance=1e-12)
    cost, gradient = jax.value_and_grad(lambda x: posegraph.cost(graph, x, **options))(
        solution.poses
    )
    assert solution.converged
    assert solution.cost == pytest.approx(float(cost), rel=1e-12)
    close(gradient, 0, 1e-4)


def test_float64_in_32_bit_mode_and_far_from_the_origin(graph, jax_defaults):
    near = posegraph.solve(graph)
    offset = np.r_[np.zeros(4), 4e6, 5e5, 0]
    far = posegraph.solve(replace(graph, poses=graph.poses + offset))
    assert far.poses.dtype == np.float64
    assert far.converged
    close(far.poses - offset, near.poses, 1e-4)
    assert not jax.config.jax_enable_x64


def test_exact_measurements_are_met_by_the_chordal_start():
    graph, truth = made_up_graph(laps=3, per_lap=6, noise=1e-30)
    graph = replace(graph, poses=se3.identity(18), information=graph.information * 1e-60)
    close(se3.difference(posegraph.initialize(graph), truth), 0, 1e-9)
    assert posegraph.solve(graph).converged


def test_fixed_poses_and_separate_parts(graph):
    count = len(graph.poses)
    rows = np.arange(2 * count + 1)
    double = posegraph.PoseGraph(
        rows,
        np.r_[graph.poses, graph.poses, graph.poses[3:4]],
        np.r_[graph.edges, graph.edges + count, [[2, 2]]],
        np.r_[graph.measurements, graph.measurements, graph.measurements[:1]],
        np.r_[graph.information, graph.information, graph.information[:1]],
        np.isin(rows, [5, 9]),
    )
    solution = posegraph.solve(double)
    unmoved = np.flatnonzero((solution.poses == double.poses).all(1))
    assert solution.converged
    assert unmoved.tolist() == [5, 9, count, 2 * count]
    close(solution.poses[count:-1], posegraph.solve(graph).poses, 1e-5)


def test_graphs_with_nothing_to_solve(graph):
    empty = replace(
        graph,
        edges=graph.edges[:0],
        measurements=graph.measurements[:0],
        information=graph.information[:0],
    )
    for idle in (
        empty,
        replace(graph, fixed=np.ones(18, bool)),
        replace(graph, information=0 * graph.information),
    ):
        solution = posegraph.solve(idle)
        assert solution.converged
        close(solution.poses, graph.poses, 0)


def test_unmeasured_directions_do_no_harm(graph):
    solution = posegraph.solve(
        replace(
            graph,
            information=np.broadcast_to(
                np.diag([1.0, 1, 0, 0, 0, 1]), graph.information.shape
            ),
        )
    )
    assert solution.converged
    assert np.abs(solution.poses).max() < 100


def test_convergence_is_reported_truthfully(graph, capsys):
    stopped = posegraph.solve(graph, graph.poses, max_iterations=2, progress=True)
    assert (stopped.converged, stopped.iterations) == (False, 2)
    assert capsys.readouterr().err.count("cost") == 2
    wild = np.c_[qj.random(jax.random.key(0), 18), np.zeros((18, 3))]
    solution = posegraph.solve(graph, wild)
    assert solution.converged
    close(jax.grad(posegraph.cost, 1)(graph, solution.poses), 0, 1e-3)


def test_bad_graphs_are_explained(graph):
    for change, message in [
        ({"edges": graph.edges + 1}, "`edges` must hold row numbers below 18, got 18"),
        ({"poses": graph.poses[1:]}, "`poses` must have shape"),
        ({"measurements": 0 * graph.measurements}, "`measurements` .* row 0"),
        ({"information": np.nan * graph.information}, "`information` must be finite"),
    ]:
        with pytest.raises(ValueError, match=f"posegraph.solve: {message}"):
            posegraph.solve(replace(graph, **change))
    with pytest.raises(ValueError, match="`loss` must be"):
        posegraph.solve(graph, loss="tukey")
    traced = jax.jit(posegraph.solve)(replace(graph, poses=np.nan * graph.poses))
    assert np.isnan(traced.poses).all()
    assert not traced.converged


@pytest.mark.filterwarnings("ignore:.*negative eigenvalues")
@pytest.mark.slow
def test_derivatives_through_the_solver(graph, rng):
    information = graph.information.copy()
    information[3] -= 4 * np.eye(6)
    assert np.linalg.eigvalsh(information[3])[0] < 0
    at = graph.measurements, information, graph.poses
    directions, weights = [rng.normal(size=x.shape) for x in at], rng.normal(size=(18, 7))

    def objective(measurements, information, poses):
        changed = replace(
            graph, measurements=measurements, information=information, poses=poses
        )
        solution = posegraph.solve(changed, loss="cauchy", loss_scale=2.0, tolerance=0)
        return (weights * solution.poses).sum() + solution.cost

    gradients = jax.jit(jax.grad(objective, (0, 1, 2)))(*at)
    for k, (gradient, direction) in enumerate(zip(gradients, directions, strict=True)):
        wanted = difference_quotient(
            lambda h, k=k, d=direction: objective(*at[:k], at[k] + h * d, *at[k + 1 :]),
            1e-3,
        )
        assert np.vdot(gradient, direction) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
def test_forward_mode_under_vmap_in_32_bit_mode(graph, jax_defaults):
    def end(weight):
        scales = 1 + (weight - 1) * (np.arange(len(graph.edges)) % 2)[:, None, None]
        return posegraph.solve(
            replace(graph, information=scales * graph.information)
        ).poses[-1]

    slopes = jax.jit(jax.vmap(jax.jacfwd(end)))(jnp.array([1.0, 2.0]))
    close(slopes[1], difference_quotient(lambda h: end(2 + h), 1e-2), 1e-4)


@pytest.mark.parametrize(
    ("name", "as_read", "best"),
    [
        ("smallGrid3D", 83894.333, 517.9253),
        ("parking-garage", 8363.6019, 0.6341924),
        ("sphere2500", 1305657.7, 675.7010),
        ("torus3D", 2400615.2, 12117.64),
        ("cubicle", 5405432.3, 1372.79),
    ],
)
def test_benchmark_graphs_reach_the_best_known_cost(data, name, as_read, best):
    graph = qj.io.read_g2o(data / "g2o" / f"{name}.g2o")
    assert posegraph.cost(graph) == pytest.approx(as_read, rel=1e-7)
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = posegraph.solve(graph)
    assert len(caught) == (name == "cubicle")
    assert solution.converged
    assert solution.cost == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("has_poses", [True, False])
@pytest.mark.slow
def test_false_loop_closures_do_not_fold_the_garage(data, has_poses, rng):
    graph = qj.io.read_g2o(data / "g2o" / "parking-garage.g2o")
    count = len(graph.edges) // 20
    borrowed = rng.integers(len(graph.edges), size=count)
    spoilt = replace(
        graph,
        poses=graph.poses if has_poses else se3.identity(len(graph.poses)),
        edges=np.r_[graph.edges, rng.integers(len(graph.poses), size=(count, 2))],
        measurements=np.r_[
            graph.measurements,
            np.c_[qj.random(jax.random.key(0), count), rng.normal(size=(count, 3))],
        ],
        information=np.r_[graph.information, graph.information[borrowed]],
    )
    truth = posegraph.solve(graph).poses[:, 4:]

    def error(**options):
        found = posegraph.solve(spoilt, **options).poses[:, 4:]
        return np.sqrt(
            ((se3.apply(qj.align_points(found, truth).pose, found) - truth) ** 2)
            .sum(1)
            .mean()
        )

    # The garage is 260 m wide, and its sound edges have residuals of about 0.01.
    assert error(loss="cauchy", loss_scale=0.02) < 0.5
    assert error(max_iterations=3) > 20


@pytest.fixture(scope="module")
def spoilt():
    """Ten false loop closures for each true one; and the mask of true edges."""
    return with_false_closures(
        made_up_graph(laps=3, per_lap=12, noise=0.005, seed=1)[0], 10
    )


@pytest.mark.parametrize("gain", [1, 1e-4])
def test_the_truncated_loss_finds_its_scale_and_the_false_edges(spoilt, gain):
    graph, is_true = spoilt
    graph = replace(graph, information=gain * graph.information)
    solution, wanted = (
        posegraph.solve(graph, loss="truncated"),
        posegraph.solve(with_edges(graph, is_true)),
    )
    assert solution.converged
    close(solution.weights, is_true, 0)
    close(se3.difference(solution.poses, wanted.poses), 0, 1e-6)
    scale = solution.loss_scale
    assert solution.cost == pytest.approx(wanted.cost + (~is_true).sum() * scale**2 / 2)
    found = posegraph.cost(graph, solution.poses, loss="truncated", loss_scale=scale)
    assert found == pytest.approx(solution.cost)
    kept = posegraph.covariance(graph, wanted.poses, [5], weights=solution.weights)
    close(
        kept * gain,
        posegraph.covariance(with_edges(graph, is_true), wanted.poses, [5]) * gain,
    )
    with pytest.raises(ValueError, match="needs a `loss_scale`"):
        posegraph.cost(graph, loss="truncated")


def test_trusted_edges_get_no_loss(graph):
    trusted = np.ones(len(graph.edges), bool)
    for loss in ("cauchy", "truncated"):
        options = {"loss": loss, "loss_scale": 1e-3, "trusted": trusted}
        assert posegraph.cost(graph, **options) == pytest.approx(posegraph.cost(graph))
        solution = posegraph.solve(graph, **options)
        assert solution.cost == pytest.approx(posegraph.solve(graph).cost)
        close(solution.weights, 1, 0)


def test_a_solution_keeps_its_weights_through_jit_and_pickle(spoilt):
    graph, is_true = spoilt
    eager = posegraph.solve(graph, loss="truncated")
    traced = jax.jit(lambda graph: posegraph.solve(graph, loss="truncated"))(graph)
    for solution in (
        traced,
        pickle.loads(pickle.dumps(eager)),
        eager._replace(cost=eager.cost),
    ):
        close(tuple(solution), eager)
        close((solution.weights, solution.loss_scale), (is_true, eager.loss_scale))
    plain = jax.jit(lambda x: x)(posegraph.solve(with_edges(graph, is_true)))
    assert (len(jax.tree.leaves(plain)), plain.loss_scale) == (4, 1)
    close(plain.weights, np.ones(is_true.sum()), 0)


def test_released_graphs_and_solutions_open():
    folder = Path(__file__).parent / "released"
    graph, solution, *functions = pickle.loads((folder / "posegraph.pickle").read_bytes())
    assert functions == [posegraph.cost, posegraph.initialize, posegraph.solve]
    now = posegraph.solve(graph)
    restored = eqx.tree_deserialise_leaves(folder / "solution.eqx", now)
    for poses, cost, _, converged in (solution, restored):
        close((poses, cost, converged), (now.poses, now.cost, True), 1e-6)
    assert (type(solution), solution.weights) == (posegraph.Solution, None)


@pytest.mark.parametrize("rows", [[3, 0, 49], None])
def test_covariances_are_those_of_gtsam(rows):
    gtsam = pytest.importorskip("gtsam")
    graph, _ = made_up_graph(laps=5, per_lap=10, noise=1e-4)
    roots = np.random.default_rng(0).normal(size=graph.information.shape)
    graph = replace(graph, information=roots @ roots.mT + np.eye(6))
    poses, swapped = posegraph.solve(graph).poses, np.ix_(*[np.roll(range(6), 3)] * 2)
    at, seen = (
        [gtsam.Pose3(x) for x in np.array(se3.to_matrix(y))]
        for y in (poses, graph.measurements)
    )
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    factors.addPriorPose3(0, at[0], gtsam.noiseModel.Isotropic.Sigma(6, 1e-6))
    for k, pose in enumerate(at):
        values.insert(k, pose)
    for (i, j), z, information in zip(graph.edges, seen, graph.information, strict=True):
        noise = gtsam.noiseModel.Gaussian.Information(information[swapped])
        factors.add(gtsam.BetweenFactorPose3(i, j, z, noise))
    marginals = gtsam.Marginals(factors, values)
    wanted = np.array([marginals.marginalCovariance(k)[swapped] for k in rows or range(50)])
    close(posegraph.covariance(graph, poses, rows), wanted, 1e-4 * wanted.max())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kitti_00_alpha_0.00", "parking-garage"])
def test_the_truncated_loss_on_recorded_graphs(data, name):
    graph = qj.io.read_g2o(data / "g2o" / f"{name}.g2o")
    if name == "parking-garage":
        graph, is_true = with_false_closures(graph, 0.5)
    else:
        is_true = true_edges(graph, data / "g2o" / f"{name}_GT_LC.txt")
    false_kept, true_lost, distance, *_ = examined(graph, is_true)
    assert (false_kept, true_lost) == (0, 0)
    assert distance < 1e-3
