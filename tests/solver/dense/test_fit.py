"""The minima that `fit` finds."""

import functools

import jax
import numpy as np
import pytest
import random_fits
import scipy.optimize
from scipy.spatial.transform import Rotation

import quatjax as qj

import classics
import hard_problems
from assertions import close, mostly_right, same_rotation, units, wxyz
from marks import long, slow
from small_problems import LOWER, UPPER, hand_error, hand_of

TIMES = np.linspace(0, 2, 12)


def decays(rng, count):
    heights, rates = rng.uniform(1, 3, (2, count, 1))
    return heights * np.exp(-rates * TIMES) + rng.normal(0, 0.1, (count, len(TIMES)))


@pytest.mark.parametrize("loss", [None, "huber", "cauchy"])
def test_bounded_curves_against_scipy(qt, loss, rng):
    seen, bounds = decays(rng, 8), ([0, 1.5], [2.2, np.inf])
    options = {"bounds": bounds, "loss": loss}

    def residual(x, seen):
        return x[0] * (-x[1] * x.new_tensor(TIMES)).exp() - seen

    found = qt.fit(residual, np.ones((8, 2)), seen, loss_scale=0.1, **options)
    assert found.converged.all()
    assert (found.values[:, 0] == 2.2).any()
    assert (found.values[:, 1] == 1.5).any()
    for k, y in enumerate(seen):
        wanted = scipy.optimize.least_squares(
            lambda x, y=y: x[0] * np.exp(-x[1] * TIMES) - y,
            found.values[k].numpy() * [0.9, 1.1],
            jac="cs",
            f_scale=0.1,
            **options | {"loss": loss or "linear"},
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
        )
        close((found.values[k], found.cost[k]), (wanted.x, wanted.cost), 1e-7)


@pytest.mark.parametrize(("dtype", "atol"), [("float32", 1e-5), ("float64", 1e-8)])
def test_a_rotation_and_a_shift_against_kabsch(qt, dtype, atol, rng):
    points = rng.normal(size=(6, 9, 3))
    seen = Rotation.from_quat(units(rng, 6, 4)).as_matrix() @ points.mT
    seen = seen.mT + rng.normal(0, 0.3, points.shape) + [1, 2, 3]
    found = qt.fit(
        lambda q, t, points, seen: qt.rotate(q, points) + t - seen,
        (np.tile([3, 0, 0, 0], (6, 1)), np.zeros((6, 3), int)),
        (points.astype(dtype), seen.astype(dtype)),
        group=("so3", None),
    )
    assert found.converged.all()
    assert found.cost.numpy().dtype == dtype
    for q, t, a, b in zip(*found.values, points, seen, strict=True):
        turn = Rotation.align_vectors(b - b.mean(0), a - a.mean(0))[0]
        same_rotation(q, wxyz(turn), atol)
        close(t, b.mean(0) - turn.apply(a.mean(0)), atol)


@pytest.mark.parametrize(("group", "size"), [("se2", 2), ("se3", 3), ("sim3", 3)])
def test_several_elements_of_each_group_with_indices_in_the_data(qt, group, size, rng):
    maps, steps = getattr(qt, group), {"se2": 3, "se3": 6, "sim3": 7}[group]
    truth, points = (
        maps.exp(rng.normal(0, 0.5, (2, 2, steps))),
        rng.normal(size=(2, 8, size)),
    )
    owners = np.tile([0, 1], (2, 4))
    seen = maps.apply(truth[:, owners[0]], points)
    found = qt.fit(
        lambda x, owners, points, seen: maps.apply(x[owners], points) - seen,
        maps.identity((2, 2), truth.dtype),
        (owners, points, seen),
        group=group,
    )
    assert found.converged.all()
    close(found.values, truth, 1e-10)


def test_a_problem_does_not_depend_on_its_batch(qt, rng):
    def residual(x, seen):
        return x[0] * (-x[1] * x.new_tensor(TIMES)).exp() - seen

    starts, seen = np.array([[1, 1], [30, 9], [0, 0.0]]), decays(rng, 3)
    whole = qt.fit(residual, starts, seen)
    assert len(set(whole.iterations.tolist())) == 3
    for k in range(3):
        alone = qt.fit(residual, starts[k : k + 1], seen[k : k + 1])
        close(tuple(alone), tuple(x[k : k + 1] for x in whole))


def test_saddles_flat_jacobians_and_free_directions(qt):
    def valley(x, y):
        return (x[0] * x[1] - 1) * x.new_tensor([1, 2]) + y

    on_a_saddle = qt.fit(valley, np.zeros((2, 2)), ([0, 0.3],))
    close(on_a_saddle.cost, [0, 0.009], 1e-9)
    assert on_a_saddle.converged.all()
    assert not on_a_saddle.unique.any()  # for all of a hyperbola fits
    flat = qt.fit(lambda x: x * x + 1, np.full((1, 1), 3.0))
    close((flat.values, flat.converged), ([[0]], [True]), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_turn_about_a_line_of_points_is_free(qt, dtype, rng):
    axes = np.r_[np.tile(np.eye(3), (10, 1)), units(rng, 40, 3)]
    points = axes[:, None] * rng.normal(size=(70, 7, 1))
    seen = points + rng.normal(0, 0.1, points.shape)
    start, *data = (x.astype(dtype) for x in (units(rng, 70, 4), points, seen))
    found = qt.fit(lambda q, a, b: qt.rotate(q, a) - b, start, data, group="so3")
    assert (found.cost < 0.3).all()
    assert found.converged.all()
    assert not found.unique.any()


def test_no_problems_no_steps_and_narrow_floats(qt):
    none = qt.fit(lambda x, y: x - y, np.zeros((0, 2)), np.zeros((0, 2)))
    assert [x.shape for x in none] == [(0, 2), (0,), (0,), (0,), (0,)]
    idle = qt.fit(lambda x: x - 1, [[3.0], [1.0]], max_iterations=0)
    close(tuple(idle), ([[3], [1]], [2, 0], [0, 0], [False, True], [False, True]))
    narrow = qt.fit(lambda x: x * x - 2, pytest.importorskip("torch").ones(1, 1).half())
    assert (narrow.values.itemsize, narrow.values.item()) == (2, np.float16(2**0.5))


@pytest.mark.slow
def test_an_eager_call_sees_what_has_changed_and_compiles_once(caplog):
    state = {"factor": 2.0, "goal": np.array([4.0])}

    def solve():
        return qj.fit(
            lambda x: state["factor"] * x - state["goal"], np.zeros((1, 1))
        ).values

    close(solve(), [[2]])
    state["goal"] = np.array([6.0])
    with jax.log_compiles():
        close(solve(), [[3]])
    assert "Compiling" not in caplog.text
    state["factor"] = 3.0
    close(solve(), [[2]])


@pytest.mark.slow
def test_a_published_minimum_with_a_singular_jacobian():
    start = np.array(classics.CLASSICS[classics.jennrich_sampson], float)
    run = hard_problems.Run("", classics.jennrich_sampson, (), start)
    assert hard_problems.by_fit(run)[:2] == (pytest.approx(124.362 / 2, rel=1e-5), True)


@pytest.mark.long
@pytest.mark.parametrize("name", ["MGH09", "Bennett5", "MGH17"])
def test_certified_fits(name, data):
    for run in hard_problems.nist_runs(data / "nist" / f"{name}.dat"):
        assert hard_problems.by_fit(run)[:2] == (pytest.approx(run.least, rel=1e-6), True)


@pytest.mark.long
@pytest.mark.parametrize("on_loops", [True, False])
def test_all_certified_fits_in_pytorch(on_loops, data):
    torch, paths = pytest.importorskip("torch"), sorted(data.glob("nist/*.dat"))
    runs = [run for path in paths for run in hard_problems.nist_runs(path, torch)]
    found = {run.name: hard_problems.by_pytorch(run, on_loops) for run in runs}
    assert len(found) == 54
    for run in runs:
        cost, converged, _ = found[run.name]
        assert converged, run.name
        assert hard_problems.reaches(cost, run.least), run.name


@pytest.mark.slow
def test_an_arm_reaches_most_targets_within_its_limits(qt, rng):
    targets = hand_of(rng.uniform(LOWER, UPPER, (100, 7)), qt)
    starts = np.tile((LOWER + UPPER) / 2, (100, 1))
    error = functools.partial(hand_error, library=qt)
    found = qt.fit(error, starts, targets, bounds=(LOWER, UPPER), max_iterations=30)
    assert ((found.values.numpy() >= LOWER) & (found.values.numpy() <= UPPER)).all()
    assert (error(found.values, targets).norm(dim=-1) < 1e-6).sum() >= 85


def test_saddles_of_a_higher_order_and_many_at_once(qt):
    cubic = qt.fit(
        lambda x, unit: (x / unit) ** 3 - 1, np.zeros((3, 1)), np.c_[[0.01, 1, 100]]
    )
    close(cubic.values[:, 0], [0.01, 1, 100], 1e-9)
    many = qt.fit(lambda x: x * x - 1, np.zeros((1, 30)))
    assert (many.cost < 1e-20, many.iterations < 10) == (True, True)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_large_residual_hides_no_soft_one(qt, dtype):
    torch = pytest.importorskip("torch")

    def residual(x):
        return torch.stack([x[0] - 1e3, x[0] + 1e3, x[1].exp() - 2])

    found = qt.fit(residual, np.array([[0, 0.5], [3, -1]], dtype))
    assert found.converged.all()
    close(found.values[:, 1], [np.log(2)] * 2, 1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_start_on_a_plateau_is_left_or_not_called_a_minimum(qt, dtype):
    times, rates = np.linspace(1, 1.5, 6, dtype=dtype), np.array([15, 25, 40, 60], dtype)
    found = qt.fit(
        lambda b, x: b[0] * (1 - (-b[1] * x).exp()) - 150 * (1 - (-0.3 * x).exp()),
        np.c_[np.full(4, 100, dtype), rates],
        np.tile(times, (4, 1)),
        max_iterations=60,
    )
    assert not (found.converged & (found.cost > 1e-6)).any()


def test_a_small_correction_to_large_float32_data(qt, rng):
    seen = (1000 + rng.normal(0, 0.01, (50, 10))).astype("float32")
    found = qt.fit(lambda x, y: x + 1000 - y, np.ones((50, 1), "float32"), seen)
    assert found.converged.all()
    close(found.values[:, 0], seen.astype(float).mean(1) - 1000, 1e-4)


WIDE = [
    long(route, family, loss, dtype, 40 if "torch" in route else 15)
    for route in ("torch fit", "jax fit")
    for family in random_fits.FAMILIES
    for loss in (random_fits.LOSSES if "torch" in route else ["huber"])
    for dtype in ("float32", "float64")
]


@pytest.mark.parametrize(
    ("route", "family", "loss", "dtype", "count"),
    [
        slow("torch fit", "curves", "huber", "float32", 10),
        slow("torch fit", "registrations", "cauchy", "float32", 6),
        slow("torch fit", "gauges", None, "float64", 6),
        *WIDE,
    ],
)
def test_random_problems(qt, route, family, loss, dtype, count):
    mostly_right(random_fits.verdicts(route, family, loss, dtype, count))
