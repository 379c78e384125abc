"""Least squares, against SciPy's solver, dense inverses and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import quatjax as qj
from quatjax.least_squares import Term, cost, covariance, solve

from assertions import close, difference_quotient, units

SOLVERS = ["cholesky", "cg"]
POSES, POINTS = 3, 88
FIRST = {"poses": np.arange(POSES) == 0, "points": np.arange(POINTS) == 5}


def sighting(pose, point, gain, seen):
    return gain[0] * pose.apply(point) - seen


def ranging(point, pose, distance):
    return jnp.linalg.norm(pose.apply(point)) - distance


def offset(x, y):
    return x - y


class Scene:
    """Poses that see points in two ways, through one gain that has a prior."""

    def __init__(self, noise=0.05):
        rng = np.random.default_rng(0)
        self.poses, self.points = (
            np.array(qj.se3.exp(rng.normal(size=(POSES, 6)))),
            2 * rng.normal(size=(POINTS, 3)),
        )
        self.i, self.j = np.divmod(rng.permutation(POSES * POINTS), POINTS)
        exact = np.asarray(qj.se3.apply(self.poses[self.i], self.points[self.j]))
        self.seen, self.distances = (
            exact + noise * rng.normal(size=exact.shape),
            np.linalg.norm(exact[:40], axis=1),
        )
        self.start = self.variables(
            self.poses, self.points + 0.2 * rng.normal(size=(POINTS, 3)), [[1.1]]
        )

    def variables(self, poses, points, gain):
        return {"poses": qj.Pose(poses), "points": points, "gain": gain}

    def terms(self, seen=None, **loss):
        i, j, seen = self.i, self.j, self.seen if seen is None else seen
        return [
            Term(sighting, [("poses", i), ("points", j), ("gain", 0 * i)], (seen,), **loss),
            Term(ranging, [("points", j[:40]), ("poses", i[:40])], (self.distances,)),
            Term(offset, [("gain", [0])], ([[1.0]],)),
        ]

    def residuals(self, steps, at):
        """All of them, after steps of the rows that `FIRST` leaves free."""
        turns, shifts, gain = jnp.split(steps, [6 * (POSES - 1), len(steps) - 1])
        poses = qj.se3.retract(
            at["poses"].wxyz_xyz, jnp.insert(turns.reshape(-1, 6), 0, 0, 0)
        )
        points = at["points"] + jnp.insert(shifts.reshape(-1, 3), 5, 0, 0)
        local, gain = (
            qj.se3.apply(poses[self.i], points[self.j]),
            gain + jnp.asarray(at["gain"])[0],
        )
        ranges = jnp.linalg.norm(local[:40], axis=1) - self.distances
        return jnp.r_[(gain[0] * local - self.seen).ravel(), ranges, gain - 1]


ZERO = np.zeros(6 * (POSES - 1) + 3 * (POINTS - 1) + 1)


@pytest.fixture(scope="module")
def scene():
    return Scene()


@pytest.fixture(scope="module")
def jacobian(scene):
    return jax.jit(jax.jacfwd(scene.residuals))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_mixed_problem_has_scipys_minimum(scene, jacobian, solver):
    residuals = jax.jit(scene.residuals)
    at = jax.tree.map(np.asarray, scene.start | {"gain": np.array([[1.1]])})
    wanted = scipy.optimize.least_squares(
        residuals, ZERO, jacobian, args=(at,), method="lm", ftol=1e-15, xtol=1e-15
    )
    result = solve(scene.terms(), scene.start, fixed=FIRST, linear_solver=solver)
    assert (result.converged, result.reason) == (True, "converged")
    assert result.cost == pytest.approx(wanted.cost, rel=1e-11)
    close(residuals(ZERO, result.variables), wanted.fun, 1e-6)
    close(result.variables["points"][5], scene.start["points"][5], 0)
    close(result.variables["poses"].wxyz_xyz[0], scene.poses[0], 0)
    close(result.weights, [np.ones(n) for n in (len(scene.i), 40, 1)], 0)
    close(pickle.loads(pickle.dumps(result)).variables["gain"], result.variables["gain"], 0)


def test_a_free_gauge_is_solved_but_has_no_covariance(scene):
    free, held = (
        solve(scene.terms(), scene.start, fixed=x)
        for x in (None, {"poses": FIRST["poses"]})
    )
    assert free.converged
    assert free.cost == pytest.approx(held.cost, rel=1e-10)
    for rows in ([1], None):
        with pytest.raises(ValueError, match="free gauge"):
            covariance(
                scene.terms(),
                free.variables,
                "points",
                rows,
                fixed={"points": FIRST["points"]},
            )


def test_covariances_are_blocks_of_the_dense_inverse(scene, jacobian):
    terms = scene.terms(loss="cauchy", loss_scale=0.1)
    result = solve(terms, scene.start, fixed=FIRST)
    at, weights = result.variables, np.r_[np.repeat(result.weights[0], 3), np.ones(41)]
    errors = np.asarray(scene.residuals(ZERO, at))[:-41].reshape(-1, 3)
    close(result.weights[0], 1 / (1 + (errors**2).sum(1) / 0.01))
    j = np.asarray(jacobian(ZERO, at))
    inverse = np.linalg.inv(j.T * weights @ j)
    points = np.insert(
        [inverse[k : k + 3, k : k + 3] for k in range(12, len(ZERO) - 1, 3)], 5, 0, 0
    )
    close(covariance(terms, at, "points", fixed=FIRST), points)
    close(covariance(terms, at, "points", [7, 5, 7], fixed=FIRST), points[[7, 5, 7]])
    close(
        covariance(terms, at, "poses", [0, 2], fixed=FIRST),
        [np.zeros((6, 6)), inverse[6:12, 6:12]],
    )
    traced = jax.jit(lambda at: covariance(terms, at, "gain", fixed=FIRST))(at)
    close(traced, inverse[None, -1:, -1:])


@pytest.mark.parametrize("marker", [qj.Rotation, qj.PlanarPose, qj.Similarity])
def test_other_groups_are_solved_per_step_of_retract(marker, rng):
    group = marker._group
    truth = np.abs(rng.normal(size=(1, *group.element.core))) + 0.2
    points = rng.normal(size=(9, 2 if marker is qj.PlanarPose else 3))
    term = Term(
        lambda x, p, seen: x.apply(p) - seen,
        [("x", [0] * 9)],
        (points, group.apply(truth, points)),
    )
    result = solve([term], {"x": marker(group.retract(truth, np.full(group.steps, 0.3)))})
    assert result.converged
    close(result.variables["x"].apply(points), term.data[1])
    j = jax.jacfwd(lambda x: group.apply(group.retract(truth, x), points).ravel())(
        np.zeros(group.steps)
    )
    close(covariance([term], result.variables, "x")[0], np.linalg.inv(j.T @ j))


def test_the_cost_of_each_loss():
    lengths = np.array([0, 1, 3.0])
    wanted = {None: 5, "huber": 4.5, "cauchy": 2 * np.log(1.25 * 3.25), "truncated": 2.5}
    for loss, total in wanted.items():
        term = Term(
            offset,
            [("x", [0, 0, 0])],
            (np.outer(lengths, [0.6, 0.8]),),
            loss=loss,
            loss_scale=2,
        )
        assert cost([term], {"x": np.zeros((1, 2))}) == pytest.approx(total)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_truncated_loss_ignores_most_of_the_data(solver, rng):
    data = np.r_[5 + 0.01 * rng.normal(size=(20, 2)), rng.uniform(-50, 50, (60, 2))]

    def located(data):
        term = Term(offset, [("x", [0] * 80)], (data,), loss="truncated", loss_scale=0.1)
        result = solve([term], {"x": [[-30, 40]]}, linear_solver=solver)
        return result.variables["x"][0, 0], result

    gradient, result = jax.jit(jax.grad(located, has_aux=True))(data)
    assert result.converged
    close(result.variables["x"][0], data[:20].mean(0), 1e-9)
    close(result.weights[0], np.arange(80) < 20, 0)
    close(gradient, np.outer(np.arange(80) < 20, [0.05, 0]))


def steep(x):
    return jnp.r_[10 * (x[1] - x[0] ** 2), 1 - x[0]]


@pytest.mark.parametrize("solver", SOLVERS)
def test_it_says_why_it_stopped(solver, capsys):
    def run(residual, **options):
        return solve(
            [Term(residual, [("x", [0])])],
            {"x": [[-1.2, 1], [7, 8]]},
            linear_solver=solver,
            **options,
        )

    close(run(steep).variables["x"], [[1, 1], [7, 8]], 1e-9)
    stopped = run(steep, max_iterations=3, progress=True)
    assert (stopped.converged, stopped.iterations, stopped.reason) == (
        False,
        3,
        "max_iterations",
    )
    assert capsys.readouterr().err.count("damping") == 3
    assert run(lambda x: 2 * jax.lax.stop_gradient(x) - x).reason == "stalled"
    assert not run(lambda x: jnp.where(x < 2, x - 3, jnp.nan)).converged
    flat = run(lambda x: x**2 + 1)  # a column of the Jacobian vanishes, and stops the other
    assert flat.converged == (flat.cost < 1 + 1e-5)
    # Freudenstein and Roth's local minimum, where the Jacobian is singular.
    local = run(
        lambda x: (
            x[0]
            + jnp.r_[
                ((5 - x[1]) * x[1] - 2) * x[1] - 13, ((x[1] + 1) * x[1] - 14) * x[1] - 29
            ]
        )
    )
    assert (local.converged, 2 * local.cost) == (True, pytest.approx(48.9842, rel=1e-5))


def test_float64_and_numpy_constants_in_32_bit_mode(jax_defaults):
    far = np.array([1e3 + 1e-6])

    def residual(x, y):
        return x + far - y

    def solved(y, solver="cholesky"):
        return solve(
            [Term(residual, [("x", [0])], (y,))], {"x": [[0]]}, linear_solver=solver
        ).variables["x"][0, 0]

    for solver in SOLVERS:
        found = solved(np.array([[1e3]]), solver)
        assert (found.dtype, found) == ("float32", pytest.approx(-1e-6, rel=1e-5))
    close(jax.jit(jax.value_and_grad(solved))(jnp.array([[1e3]])), (-1e-6, [[1]]), 1e-11)


def test_bad_input_is_named(scene):
    def run(rows=(0,), data=((1.0,),), x=((0.0,),), residual=offset, name="x", **options):
        return solve([Term(residual, [(name, rows)], (data,))], {"x": x}, **options)

    for change, message in [
        ({"rows": [-1]}, "row numbers of 'x' .* got -1"),
        ({"rows": [1]}, "row numbers of 'x' .* got 1"),
        ({"rows": [0, 0]}, r"`data\[0\]` must have 2 rows"),
        ({"rows": [0.5]}, "must hold integers"),
        ({"name": "y"}, "no variable 'y'"),
        ({"x": [0.0]}, r"shape \(N, d\)"),
        ({"data": [[np.nan]]}, r"residual 0 of term 0 is NaN .* x\[0\]"),
        ({"data": [[np.nan]], "linear_solver": "cg"}, "residual 0 of term 0 is NaN"),
        ({"residual": lambda x, y: jnp.sqrt(x) - y}, "the derivative of residual 0"),
        ({"residual": jnp.outer}, "must return a real vector"),
        ({"fixed": {"x": [0, 1]}}, "must be a mask of shape"),
        ({"linear_solver": "qr"}, "`linear_solver` must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=f"least_squares.*{message}"):
            run(**change)
    with pytest.raises(TypeError, match="closes over a traced value"):
        jax.grad(lambda k: run(residual=lambda x, y: k * x - y).cost)(1.0)
    for solver in SOLVERS:
        traced = jax.jit(
            jax.vmap(lambda *xs, solver=solver: run(*xs, linear_solver=solver))
        )
        result = traced(np.array([[0], [0], [-1]]), np.array([2, np.nan, 2])[:, None, None])
        assert result.reason == ["converged", "invalid", "invalid"]
        np.testing.assert_allclose(result.variables["x"].ravel(), [2, np.nan, np.nan])


@pytest.mark.parametrize("solver", SOLVERS)
def test_nothing_to_solve(solver):
    empty, one = (Term(offset, [("x", [0] * n)], (np.ones((n, 2)),)) for n in (0, 1))
    for terms, fixed in (([], None), ([empty], None), ([empty, one], {"x": [True]})):
        result = solve(
            terms,
            {"x": [[3, 1]], "none": np.zeros((0, 2))},
            fixed=fixed,
            linear_solver=solver,
        )
        assert (result.converged, result.cost) == (True, 2 * bool(fixed))
        close(result.variables["x"], [[3, 1]], 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "loss", "fixed"),
    [
        ("cholesky", "cauchy", FIRST),
        ("cholesky", None, None),
        ("cg", "huber", FIRST),
        ("cg", None, None),
    ],
)
def test_gradients_with_large_residuals(solver, loss, fixed, rng):
    scene = Scene(noise=0.5)

    def objective(seen, poses):
        terms, start = scene.terms(seen, loss=loss), scene.start | {"poses": qj.Pose(poses)}
        result = solve(terms, start, fixed=fixed, linear_solver=solver, tolerance=0)
        local = qj.se3.apply(
            result.variables["poses"].wxyz_xyz[1], result.variables["points"]
        )
        return jnp.sin(local).sum() + result.cost + result.weights[0].sum()

    at = scene.seen, scene.poses
    both = jax.jit(jax.value_and_grad(objective, (0, 1)))
    gradients = both(*at)[1]
    for k, gradient in enumerate(gradients):
        d = units(rng, gradient.size).reshape(gradient.shape)
        wanted = difference_quotient(
            lambda h, k=k, d=d: both(*at[:k], at[k] + h * d, *at[k + 1 :])[0], 1e-3
        )
        assert np.vdot(gradient, d) == pytest.approx(wanted, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_second_derivatives(solver):
    def cube(x, y):
        return x**3 - y

    def root(y):
        term = Term(cube, [("x", [0, 0])], (jnp.stack([y - 5, y + 5]),))
        return solve([term], {"x": [[1]]}, linear_solver=solver, tolerance=0).variables[
            "x"
        ][0, 0]

    close(jax.jit(jax.hessian(root))(8.0), -1 / 144, 1e-9)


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
