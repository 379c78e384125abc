import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

import quatjax as qj
from quatjax.kinematics import preintegrate, propagate

import exact
import exact_inertial
import inertial
import inertial_fusion
from assertions import close, same_rotation, scipy_of, units
from marks import in_both_precisions, long

NOISES = {"gyro_noise": 0.02, "accel_noise": 0.1}


@pytest.fixture
def window(rng):
    """Steps so long that each turns by about a radian."""
    return (
        3 * rng.normal(size=(6, 3)),
        5 * rng.normal(size=(6, 3)),
        rng.uniform(0.1, 0.3, 6),
    )


def by_exponentials(gyro, accel, dt):
    state = np.eye(5)
    for omega, force, step in zip(gyro, accel, dt, strict=True):
        generator = np.zeros((5, 5))
        generator[:3, :3], generator[:3, 3], generator[3, 4] = (
            np.cross(np.eye(3), omega),
            force,
            1,
        )
        state = state @ expm(generator * step)
    return state[:3, :3], state[:3, 3], state[:3, 4], state[3, 4]


def test_a_window_is_the_product_of_its_steps_exponentials(on, window):
    motion = on("kinematics.preintegrate", *window)
    close(
        (scipy_of(motion.rotation).as_matrix(), *motion[1:4]),
        by_exponentials(*window),
        100 * on.eps,
    )
    close(motion.covariance, np.zeros((9, 9)), 0)


@pytest.mark.long
@in_both_precisions
def test_one_step_and_two_derivatives_against_mpmath(dtype):
    assert (exact_inertial.worst_errors(dtype) <= exact_inertial.LIMITS).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_one_step_against_mpmath_in_pytorch(dtype):
    torch = pytest.importorskip("torch")
    *arrays, wanted = exact_inertial.samples()
    x, direction = (torch.tensor(x.astype(dtype)) for x in arrays)

    def step(x):
        motion = qj.torch.kinematics.preintegrate(
            x[None, :, :3], x[None, :, 3:6], x[None, :, 6]
        )
        return torch.cat(exact_inertial.entries(motion, qj.torch), -1).flatten(1)

    plain = exact_inertial.derivatives(step, torch.func.jvp, x, direction)
    y = step(x.requires_grad_())
    rows = [torch.autograd.grad(part.sum(), x, retain_graph=True)[0] for part in y.T]
    for found in (plain, (y, (torch.stack(rows, 1) * direction[:, None]).sum(-1))):
        worst = exact.errors([x.detach().numpy() for x in found], wanted).max(1)
        assert (worst <= exact_inertial.LIMITS[: len(found)]).all()


def by_van_loan(gyro, accel, dt, noises):
    """The linearised errors in the moving frame, by Van Loan's exponential of each step."""
    spread, zero = np.zeros((9, 9)), np.zeros((9, 9))
    for omega, force, step, noise in zip(gyro, accel, dt, noises, strict=True):
        rates = np.kron(np.eye(3), -np.cross(np.eye(3), omega))
        rates[:3, 6:], rates[6:, 3:6] = np.eye(3), -np.cross(np.eye(3), force)
        density = np.diag(np.r_[0, 0, 0, noise**2])
        both = expm(np.block([[-rates, density], [zero, rates.T]]) * step)
        transition = both[9:, 9:].T
        spread = transition @ (spread @ transition.T + both[:9, 9:])
    matrix = by_exponentials(gyro, accel, dt)[0]
    to_the_start = block_diag(matrix, np.eye(3), matrix)
    return to_the_start @ spread @ to_the_start.T


def same_covariance(found, wanted, tolerance):
    roots = np.sqrt(wanted.diagonal())
    close((found - wanted) / np.outer(roots, roots), 0, tolerance)


def covariance_of(on, gyro, accel, dt, noises):
    both = np.split(np.asarray(noises, on.dtype), 2, -1)
    options = dict(zip(NOISES, both, strict=True))
    return on("kinematics.preintegrate", gyro, accel, dt, **options).covariance


def test_one_still_reading_has_the_covariance_of_white_noise(on):
    found = covariance_of(on, np.zeros((1, 3)), np.zeros((1, 3)), 0.01, [1e-3, 0.01])
    blocks = [[1e-10 / 3, 0, 5e-9], [0, 1e-8, 0], [5e-9, 0, 1e-6]]
    same_covariance(found, np.kron(blocks, np.eye(3)), 16 * on.eps)


def test_the_covariance_is_van_loans(on, window, rng):
    noises = rng.uniform(0.1, 1, (6, 6))
    found = covariance_of(on, *window, noises)
    same_covariance(found, by_van_loan(*window, noises), 100 * on.eps)
    close(found, found.T, 0)


def test_a_step_that_turns_far_has_that_covariance_or_nan(on, rng):
    most, error = (8, 2e-5) if on.dtype == "float32" else (20, 2e-8)
    axis, accel, noises = units(rng, 1, 3), [[3, -9, 4]], rng.uniform(0.1, 1, (1, 6))
    for angle, tolerance in ((2 * np.pi, 200 * on.eps), (0.999 * most, error)):
        step = angle * axis, accel, [1.0], noises
        same_covariance(covariance_of(on, *step), by_van_loan(*step), tolerance)
    assert np.isnan(covariance_of(on, 1.001 * most * axis, accel, [1.0], noises)).all()


def test_a_nan_covariance_leaves_the_motions_gradient():
    torch = pytest.importorskip("torch")
    gyro = torch.tensor([[30.0, 2, 1]], requires_grad=True)
    motions = (
        qj.torch.kinematics.preintegrate(gyro, [[1, 2, 3]], 1, **x) for x in (NOISES, {})
    )
    close(*(torch.autograd.grad(x.velocity.sum(), gyro)[0] for x in motions), 1e-7)


@pytest.mark.parametrize(
    "on", [long(("jax", "float64")), ("torch", "float64")], indirect=True
)
def test_three_noises_are_for_the_axes_among_three_windows_too(on, window, rng):
    (gyro, accel, dt), noises = window, rng.uniform(0.1, 1, (3, 6))
    windows = [np.stack([x, 2 * x, -x], 1) for x in (gyro, accel)]
    per_window = noises[:, [0, 3]]
    for given, each in (
        (noises[0], noises[[0] * 3]),
        (per_window, per_window.repeat(3, 1)),
    ):
        for k, found in enumerate(covariance_of(on, *windows, dt, given)):
            alone = *(x[:, k] for x in windows), dt, [each[k]] * 6
            same_covariance(found, by_van_loan(*alone), 1e-12)
    wanted = by_van_loan(*window, [noises[0]] * 6)
    same_covariance(covariance_of(on, *window, noises[0]), wanted, 1e-12)


@pytest.mark.slow
def test_the_covariance_against_a_simulation(window, rng):
    """In which each reading is five noisy ones."""
    gyro, accel, dt = (x.repeat(5, 0) for x in window)
    motion, dt = preintegrate(*window, **NOISES), dt / 5
    noisy = (
        x[:, None] + density * rng.normal(size=(30, 20_000, 3)) / np.sqrt(dt[:, None, None])
        for x, density in zip((gyro, accel), NOISES.values(), strict=True)
    )
    runs = preintegrate(*noisy, dt)
    turns = qj.difference(motion.rotation, runs.rotation)
    spread = np.cov(np.c_[runs.position, turns, runs.velocity].T)
    same_covariance(np.asarray(motion.covariance), spread, 0.04)  # four sigmas


@pytest.mark.long
def test_the_covariance_against_gtsam_on_a_real_flight(data):
    pytest.importorskip("gtsam")
    flight = inertial_fusion.recorded(data / "imu" / "imu0.csv", data / "imu" / "gt0.csv")
    assert inertial.covariance_gap(flight) < 0.01


@pytest.mark.parametrize("path", [long("jax"), "fused", "plain"])
def test_a_step_of_length_zero_is_absent_from_values_and_gradients(path, window):
    def total(library, gyro, accel, dt, noise):
        motion = library.kinematics.preintegrate(
            gyro, accel, dt, gyro_noise=noise, accel_noise=0.3
        )
        return sum(((x + 1) ** 2).sum() for x in motion)

    def value_and_gradients(*xs):
        if path == "jax":
            return jax.jit(jax.value_and_grad(lambda xs: total(qj, *xs)))(xs)
        torch = pytest.importorskip("torch")
        xs = [torch.tensor(x, requires_grad=True) for x in xs]
        with qj.torch.fusion(path == "fused"):
            value = total(qj.torch, *xs)
        return value.item(), [x.numpy() for x in torch.autograd.grad(value, xs)]

    gaps, window = [0, 3, 6, 6], (*window, np.full((6, 1), 0.2))
    fills = np.array([np.nan, np.inf, 0, np.nan])[:, None]
    padding = fills, fills, 0, fills
    padded = [np.insert(x, gaps, fill, 0) for x, fill in zip(window, padding, strict=True)]
    (wanted, slopes), (got, found) = (value_and_gradients(*x) for x in (window, padded))
    close(got, wanted, 1e-9)
    for k in (0, 1, 3):
        close(found[k], np.insert(slopes[k], gaps, 0, 0), 1e-8)
    close(np.delete(found[2], [0, 4, 8, 9]), slopes[2], 1e-8)


def test_an_empty_window_is_no_motion(on):
    motion = on(
        "kinematics.preintegrate", np.zeros((0, 2, 3)), np.zeros((0, 3)), 0.1, **NOISES
    )
    close(motion, (np.eye(4)[[0, 0]], 0, 0, 0, np.zeros((2, 9, 9))), 0)


@pytest.mark.long
def test_the_program_does_not_grow_with_the_readings():
    def size(count):
        gradient = jax.grad(
            lambda x: sum(y.sum() for y in preintegrate(x, x, 0.01, **NOISES))
        )
        return str(jax.make_jaxpr(gradient)(jnp.zeros((count, 3)))).count(" = ")

    assert size(20) == size(20_000)


def test_propagation_against_the_differential_equation(on, rng):
    pose, velocity, gravity = (
        qj.se3.exp(rng.normal(size=6)),
        rng.normal(size=3),
        [0, 0, -9.81],
    )
    omega, force = rng.normal(size=(2, 3))

    def rates(_, state):
        matrix = state[:9].reshape(3, 3)
        return np.r_[
            (matrix @ np.cross(np.eye(3), omega)).ravel(),
            state[12:],
            matrix @ force + gravity,
        ]

    start = np.r_[scipy_of(pose[:4]).as_matrix().ravel(), pose[4:], velocity]
    wanted = solve_ivp(rates, (0, 1.5), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    library = qj.torch if on.torch else qj
    motion = on("kinematics.preintegrate", [omega] * 3, [force] * 3, 0.5)
    pose, velocity = (np.array(x, on.dtype) for x in (pose, velocity))
    end, speed = map(
        np.asarray, library.kinematics.propagate(pose, velocity, motion, gravity)
    )
    found = np.r_[scipy_of(end[:4]).as_matrix().ravel(), end[4:], speed]
    close(found, wanted, max(200 * on.eps, 1e-11))


def test_negative_steps_go_back(window):
    gyro, accel, dt = window
    there, back = (
        preintegrate(*window),
        preintegrate(gyro[::-1], accel[::-1], -dt[::-1], **NOISES),
    )
    down = [0, 0, -9.81]
    pose, velocity = propagate(
        *propagate(qj.se3.identity(), [1, 2, 3], there, down), back, down
    )
    same_rotation(pose[:4], qj.identity())
    close((pose[4:], velocity), (0, np.array([1, 2, 3])))
    assert np.linalg.eigvalsh(back.covariance).min() > 0


def test_bad_arguments_are_named(window):
    gyro, accel, dt = window
    with pytest.raises(ValueError, match=r"`accel` must have shape .* N = 6, got \(5, 3\)"):
        preintegrate(gyro, accel[1:], dt)
    with pytest.raises(ValueError, match=r"`gyro_noise` .* against \(6, 3\), got \(5, 3\)"):
        preintegrate(*window, gyro_noise=gyro[1:])
    with pytest.raises(
        ValueError, match=r"each window, pass `accel_noise\[\.\.\., None\]`"
    ):
        preintegrate(np.zeros((6, 2, 3)), accel, dt, accel_noise=[0.1, 0.2])
    with pytest.raises(TypeError, match="`motion` must be a result of `preintegrate`"):
        propagate(qj.se3.identity(), [0, 0, 0], window, [0, 0, -9.81])
