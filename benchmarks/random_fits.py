"""Random problems for `fit`, `pnp` and `solve`, and a judge of their answers.

The judge is SciPy and differences, in float64. Run it to count the faults in many problems.
"""

import argparse
import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy.spatial.transform import Rotation

from small_problems import views
from timing import print_table

LOSSES = (None, "huber", "cauchy")
ROWS = 16
TIMES = np.linspace(0, 2, ROWS)


def spread(rng, least, most, *shape):
    return least * (most / least) ** rng.uniform(size=shape)


def tiny_weights(rng, count):
    """Roots of weights, of which a fifth are tiny."""
    is_tiny = (rng.uniform(size=(count, ROWS)) < 0.2) & (np.arange(ROWS) % 2 == 0)
    return np.where(is_tiny, spread(rng, 1e-8, 1e-2, count, ROWS), 1)


def noise(rng, size, *shape):
    """Of one size for each problem, with a few rows that are ten times as far off."""
    is_far = rng.uniform(size=shape[:2]) < 0.1
    sizes = size[:, None] * np.where(is_far, 10, 1)
    return rng.normal(size=shape) * sizes.reshape(*sizes.shape, *[1] * (len(shape) - 2))


@dataclasses.dataclass
class Problems:
    """A batch. `residual(library, x, *data)` is whitened, and `seen` is the first datum."""

    residual: Callable[..., Any]
    start: np.ndarray
    data: tuple[np.ndarray, ...]
    settled: Callable[..., Any]
    """`settled(library, x, *data)`: numbers that the minimum settles, in units of noise."""
    group: str | None = None
    bounds: tuple[np.ndarray, np.ndarray] | None = None

    def rounded(self, dtype):
        def cast(xs):
            return xs and tuple(x.astype(dtype) for x in xs)

        (start,) = cast((self.start,))
        return dataclasses.replace(
            self, start=start, data=cast(self.data), bounds=cast(self.bounds)
        )


class OnHost:
    """What the residuals need of a library, from NumPy and SciPy."""

    exp = staticmethod(np.exp)

    @staticmethod
    def apply(pose, points):
        return (
            points @ Rotation.from_quat(pose[:4], scalar_first=True).as_matrix().T
            + pose[4:]
        )


def _decay(library, x, seen, gains, units):
    height, rate, level = x[0] / units[0], x[1] / units[1], x[2] / units[2]
    return height * library.exp(-rate * units[4:]) + level


def _curve_errors(library, x, seen, gains, units):
    return (_decay(library, x, seen, gains, units) + units[3] - seen) * gains


def curves(rng, count):
    """A decay on an offset. Each unknown has its own unit, and a bound near its best."""
    units, sizes = spread(rng, 1e-3, 1e3, count, 3), spread(rng, 1e-2, 1e-1, count)
    truth, offsets = (
        rng.uniform([2, 1, -1], [4, 3, 1], (count, 3)),
        spread(rng, 1e-3, 1e3, count, 1),
    )
    exact = truth[:, :1] * np.exp(-truth[:, 1:2] * TIMES) + truth[:, 2:] + offsets
    near = truth + rng.normal(size=(count, 3)) * sizes[:, None] * spread(
        rng, 0.1, 3, count, 3
    )
    sides = rng.integers(-1, 2, (count, 3))
    lower, upper = np.where(sides < 0, near, -np.inf), np.where(sides > 0, near, np.inf)
    data = (
        exact + noise(rng, sizes, count, ROWS),
        tiny_weights(rng, count) / sizes[:, None],
        np.c_[units, offsets, np.tile(TIMES, (count, 1))],
    )
    start = np.clip(truth + rng.normal(0, 0.3, truth.shape), lower, upper) * units
    return Problems(
        _curve_errors, start, data, _decay, bounds=(lower * units, upper * units)
    )


def _placed(library, pose, seen, gains, points):
    return library.apply(pose, points)


def _point_errors(library, pose, seen, gains, points):
    return (library.apply(pose, points) - seen) * gains[:, None]


def registrations(rng, count):
    """Points up to a thousand times their extent from the origin, in any unit."""
    units, sizes = spread(rng, 1e-3, 1e3, count, 1, 1), spread(rng, 1e-2, 1e-1, count)
    offsets = rng.normal(0, 0.6, (count, 1, 3)) * spread(rng, 1, 1e3, count, 1, 1)
    points = rng.normal(size=(count, ROWS, 3)) + offsets
    turns = Rotation.from_rotvec(rng.normal(0, 0.3, (count, 3))).as_matrix()
    seen = (
        points @ turns + rng.normal(size=(count, 1, 3)) + noise(rng, sizes, *points.shape)
    )
    gains = tiny_weights(rng, count) / (sizes[:, None] * units[:, 0])
    start = np.tile(np.eye(7)[0], (count, 1))
    return Problems(
        _point_errors, start, (seen * units, gains, points * units), _placed, "se3"
    )


def _product(library, x, seen, gains, units):
    a, b, c, d = (x[k] / units[k] for k in range(4))
    return a * b * units[4:] + c + d * d * d + d


def _product_errors(library, x, seen, gains, units):
    return (_product(library, x, seen, gains, units) - seen) * gains


def gauges(rng, count):
    """A line with four unknowns, whose minima make a curved surface."""
    units, sizes = spread(rng, 1e-3, 1e3, count, 4), spread(rng, 1e-2, 1e-1, count)
    seen = rng.uniform(1, 3, (count, 1)) * TIMES + rng.normal(size=(count, 1))
    data = (
        seen + noise(rng, sizes, count, ROWS),
        tiny_weights(rng, count) / sizes[:, None],
        np.c_[units, np.tile(TIMES, (count, 1))],
    )
    return Problems(
        _product_errors, rng.uniform(0.5, 2, (count, 4)) * units, data, _product
    )


def _projected(library, pose, seen, gains, points):
    local = library.apply(pose, points)
    return local[:, :2] / local[:, 2:]


def _pixel_errors(library, pose, seen, gains, points):
    return (_projected(library, pose, seen, gains, points) - seen) * gains[:, None]


def cameras(rng, count):
    """Objects up to a thousand radii away, in any unit. Light points may lie anywhere."""
    points, _, poses = views(rng, count, ROWS)
    distances, gains = spread(rng, 1, 170, count), tiny_weights(rng, count)
    poses[:, 4:] *= distances[:, None]
    pairs = zip(poses, points, strict=True)
    seen = np.array([_projected(OnHost, pose, 0, 0, x) for pose, x in pairs])
    sizes = spread(rng, 2e-3, 1e-2, count) / distances
    units = spread(rng, 1e-3, 1e3, count, 1)
    strays = rng.normal(0, 10, points.shape)
    points = np.where(gains[..., None] < 1e-5, strays, points) * units[..., None]
    poses[:, 4:] *= units
    data = seen + noise(rng, sizes, *seen.shape), gains / sizes[:, None], points
    return Problems(_pixel_errors, poses, data, _projected, "se3")


FAMILIES = {x.__name__: x for x in (curves, registrations, gauges, cameras)}


class Reference:
    """One problem, in float64 and in steps from an answer, scaled by their effects."""

    def __init__(self, problems, number, loss, answer):
        self._problems, self._loss, self._answer = problems, loss, answer.astype(float)
        self.seen, *self._rest = (x[number].astype(float) for x in problems.data)
        self.zero = np.zeros(6 if problems.group else len(answer))
        self._scales = np.full(len(self.zero), 1e-6 * max(abs(self._answer).max(), 1))
        for _ in range(3):
            slopes = self._jacobian(self.zero, self.seen)
            self._scales = self._scales / np.linalg.norm(slopes, axis=0)
        lower, upper = (-np.inf, np.inf)
        if problems.bounds:
            lower, upper = (x[number] - self._answer for x in problems.bounds)
        self._box = lower / self._scales, upper / self._scales

    def _moved(self, step):
        """A pose turns about the centre of its points."""
        step, x = step * self._scales, self._answer
        if not self._problems.group:
            return x + step
        centre = np.average(self._rest[1], 0, self._rest[0] ** 2)
        turn = Rotation.from_quat(x[:4], scalar_first=True) * Rotation.from_rotvec(step[3:])
        place = OnHost.apply(x, centre) + step[:3] - turn.apply(centre)
        return np.r_[turn.as_quat(scalar_first=True), place]

    def _errors(self, step, seen):
        """Their squares sum to twice the robust cost."""
        rows = self._problems.residual(OnHost, self._moved(step), seen, *self._rest)
        rows = rows.reshape(len(seen), -1)
        squares = np.maximum((rows * rows).sum(1, keepdims=True), 1e-300)
        twice = {
            None: squares,
            "huber": np.where(squares > 4, 4 * np.sqrt(squares) - 4, squares),
            "cauchy": 4 * np.log1p(squares / 4),
        }[self._loss]
        return (rows * np.sqrt(twice / squares)).ravel()

    def _jacobian(self, step, seen, h=1e-4):
        axes = h * np.eye(len(step))
        changes = [
            self._errors(step + x, seen) - self._errors(step - x, seen) for x in axes
        ]
        return np.transpose(changes) / (2 * h)

    def cost(self, step):
        return 0.5 * (self._errors(step, self.seen) ** 2).sum()

    def minimum(self):
        """SciPy's, from the answer."""
        options = {"ftol": 1e-11, "xtol": None, "gtol": None, "max_nfev": 50}
        with np.errstate(all="ignore"):
            return scipy.optimize.least_squares(
                self._errors,
                self.zero,
                self._jacobian,
                self._box,
                args=(self.seen,),
                **options,
            ).x

    def polished(self, step, seen):
        """Gauss-Newton steps add the digits that no cost can show."""
        share, before = 1, np.inf
        for _ in range(100):
            slopes, errors = self._jacobian(step, seen), self._errors(step, seen)
            slopes = np.r_[slopes, 1e-3 * np.eye(len(step))]
            room = self._box[0] - step, self._box[1] - step
            change = scipy.optimize.lsq_linear(
                slopes, -np.r_[errors, self.zero], room, method="bvls", tol=1e-14
            ).x
            if (size := np.linalg.norm(slopes @ change)) > 0.98 * before:
                share = 0.5  # with large residuals a whole step overshoots
            step, before = np.clip(step + share * change, *self._box), size
            if size < 1e-7:
                break
        return step

    def slope(self, best, direction, weights, h):
        """Of `weights · settled`, when what is seen moves in a direction."""

        def value(seen):
            x = self._moved(self.polished(best, seen))
            return (weights * self._problems.settled(OnHost, x, seen, *self._rest)).sum()

        ahead, here, behind = (value(self.seen + x * h * direction) for x in (1, 0, -1))
        return (ahead - here) / h, (here - behind) / h


def verdict(problems, number, loss, answer, converged, gradient, weights):
    """`gradient` is that of `weights · settled` in what is seen."""
    if not converged:
        return "not converged"
    reference = Reference(problems, number, loss, answer)
    best, seen = reference.polished(reference.minimum(), reference.seen), reference.seen
    gains = problems.data[1][number].astype(float).reshape(ROWS, *[1] * (seen.ndim - 1))
    cost, least = reference.cost(reference.zero), reference.cost(best)
    # No answer can be nearer than the rounding of its data, and of its residuals.
    rounding = ((4 * np.finfo(answer.dtype).eps * abs(seen).max() * gains) ** 2).sum()
    if cost - least > 3e-6 * cost + rounding:
        return "false minimum"
    if np.isnan(gradient).any():
        return "NaN gradient"
    size = np.linalg.norm(gradient)
    direction = np.random.default_rng(number).normal(size=seen.shape) / seen.size**0.5
    direction = direction + (gradient / size if size else 0)
    slopes = reference.slope(best, direction, weights, 3e-3 / gains.max())
    # On a kink, as of a bound or of Huber's loss, anything between the two sides is right.
    slack = 0.01 * max(size, *np.abs(slopes)) + 1e-6 * np.linalg.norm(weights)
    is_right = min(slopes) - slack <= np.vdot(gradient, direction) <= max(slopes) + slack
    return "right" if is_right else "wrong gradient"


def _in_torch(solver, problems, loss, weights):
    import torch

    import quatjax.torch as qt

    library = type("Library", (), {"exp": torch.exp, "apply": staticmethod(qt.se3.apply)})
    seen, *rest = map(torch.tensor, problems.data)
    seen.requires_grad_()
    found = _dense(qt, solver, library, problems, loss, seen, rest)
    rows = zip(found.values, seen.detach(), *rest, strict=True)
    settled = torch.stack([problems.settled(library, *x) for x in rows])
    (settled * torch.tensor(weights)).sum().backward()
    return found.values.detach().numpy(), found.converged.numpy(), seen.grad.numpy()


def _dense(quatjax, solver, library, problems, loss, seen, rest):
    options = {"loss": loss, "loss_scale": 2}
    if solver == "pnp":
        return quatjax.pnp(rest[1], seen, rest[0] ** 2, **options)
    return quatjax.fit(
        lambda *xs: problems.residual(library, *xs),
        problems.start,
        (seen, *rest),
        group=problems.group,
        bounds=problems.bounds,
        **options,
    )


def _in_jax(solver, problems, loss, weights):
    import jax
    import jax.numpy as jnp

    import quatjax as qj

    library = type("Library", (), {"exp": jnp.exp, "apply": staticmethod(qj.se3.apply)})

    def row(x, number, *data):
        rows = problems.residual(library, x.wxyz_xyz if problems.group else x, *data)
        return rows[number]

    def sparse(start, *data):
        numbers, shared = np.arange(ROWS), data
        term = qj.least_squares.Term(
            row, [("x", 0 * numbers)], (numbers,), loss=loss, loss_scale=2, shared=shared
        )
        start = qj.Pose(start[None]) if problems.group else start[None]
        found = qj.least_squares.solve([term], {"x": start}, linear_solver=solver)
        return jax.tree.leaves(found.variables)[0][0], found.converged

    def objective(seen, start, rest):
        if solver in ("fit", "pnp"):
            found = _dense(qj, solver, library, problems, loss, seen, rest)
            values, converged = found.values, found.converged
        else:
            values, converged = jax.vmap(sparse)(start, seen, *rest)
        settled = jax.vmap(lambda *xs: problems.settled(library, *xs))(values, seen, *rest)
        return (settled * weights).sum(), (values, converged)

    step = jax.jit(jax.grad(objective, has_aux=True))
    with jax.enable_x64(problems.start.itemsize == 8):
        gradient, found = step(problems.data[0], problems.start, problems.data[1:])
        return *map(np.asarray, found), np.asarray(gradient)


def verdicts(route, family, loss, dtype, count, seed=0):
    """`route` is a framework and a solver, as "torch pnp" or "jax cholesky"."""
    (framework, solver), rng = route.split(), np.random.default_rng(seed)
    problems = FAMILIES[family](rng, count).rounded(dtype)
    if solver not in ("fit", "pnp"):
        problems.bounds = None
    seen, gains = problems.data[:2]
    is_heavy = (gains == gains.max(1, keepdims=True)).reshape(
        *gains.shape, *[1] * (seen.ndim - 2)
    )
    weights = (rng.normal(size=seen.shape) * is_heavy).astype(dtype)
    found = (_in_torch if framework == "torch" else _in_jax)(
        solver, problems, loss, weights
    )
    rows = zip(*found, weights, strict=True)
    return [verdict(problems, k, loss, *row) for k, row in enumerate(rows)]


def is_as_good(points, pixels, pose, answer, loss):
    """As SciPy's minimum from the true `pose`, with the loss at 2e-3."""
    data = pixels[None], np.full((1, len(points)), 1e3), points[None]
    problems = Problems(_pixel_errors, pose[None], data, _projected, "se3")
    truth, ours = (Reference(problems, 0, loss, x) for x in (pose, answer))
    return ours.cost(ours.zero) <= truth.cost(truth.minimum()) * (1 + 1e-4)


def outlier_misses(count, size, planar, kind, dtype, seed=0):
    """The scenes in which `pnp` with Cauchy's loss ends above the true pose's minimum.

    A fifth of the matches have wrong "pixels", or wrong "points", or are "near" misses.
    """
    import torch

    import quatjax.torch as qt

    rng = np.random.default_rng(seed)
    points, pixels, poses = views(rng, count, size, planar=planar, noise=1e-3)
    wrong = rng.permuted(np.tile(np.arange(size) < size // 5, (count, 1)), axis=1)[
        ..., None
    ]
    if kind == "points":  # some are behind the camera
        points = np.where(wrong, rng.normal(0, 5, points.shape), points)
    elif kind == "pixels":
        pixels = np.where(wrong, rng.uniform(-0.6, 0.6, pixels.shape), pixels)
    else:
        pixels = pixels + wrong * rng.normal(0, 0.03, pixels.shape)
    points, pixels = points.astype(dtype), pixels.astype(dtype)
    found = qt.pnp(
        torch.tensor(points), torch.tensor(pixels), loss="cauchy", loss_scale=2e-3
    )
    rows = enumerate(zip(points, pixels, poses, found.values.numpy(), strict=True))
    return [k for k, x in rows if not (found.converged[k] and is_as_good(*x, "cauchy"))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "routes", nargs="+", help='such as "torch fit", "jax pnp" or "jax cg"'
    )
    parser.add_argument(
        "--count", type=int, default=50, help="for each family, loss and type"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    kinds = ["right", "NaN gradient", "not converged", "wrong gradient", "false minimum"]
    table = []
    for route in options.routes:
        for dtype in ("float32", "float64"):
            counts = collections.Counter()
            for family in ["cameras"] if route.endswith("pnp") else FAMILIES:
                for loss in LOSSES:
                    found = verdicts(
                        route, family, loss, dtype, options.count, options.seed
                    )
                    counts.update(found)
                    if others := {k: x for k, x in enumerate(found) if x != "right"}:
                        print(route, dtype, family, loss, others, flush=True)
            table.append([route, dtype, *(counts[x] for x in kinds)])
    print_table(["route", "type", *kinds], table)


if __name__ == "__main__":
    main()
