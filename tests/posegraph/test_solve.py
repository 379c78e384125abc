import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax import posegraph, se3

from assertions import close, difference_quotient
from marks import slow
from pose_graph import made_up_graph


@pytest.mark.parametrize("loss", [None, slow("huber"), slow("cauchy")])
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


@pytest.mark.filterwarnings("ignore:.*negative eigenvalues")
@pytest.mark.long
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


@pytest.mark.long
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
@pytest.mark.long
def test_benchmark_graphs_reach_the_best_known_cost(data, name, as_read, best):
    graph = qj.io.read_g2o(data / "g2o" / f"{name}.g2o")
    assert posegraph.cost(graph) == pytest.approx(as_read, rel=1e-7)
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = posegraph.solve(graph)
    assert len(caught) == (name == "cubicle")
    assert solution.converged
    assert solution.cost == pytest.approx(best, rel=1e-5)


@pytest.mark.slow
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
