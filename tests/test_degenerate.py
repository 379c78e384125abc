"""Sets with no extent, ties, masked values and huge numbers, on both frameworks."""

import contextlib
import operator

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj

from assertions import all_finite, close, same_rotation, scipy_of, units, wxyz

pytestmark = pytest.mark.rounding
ONE = np.eye(4)[0]


class Library:
    """Calls on NumPy arrays, cast to one float type."""

    def __init__(self, framework, dtype):
        self.dtype, self.eps = dtype, float(np.finfo(dtype).eps)
        self.torch = pytest.importorskip("torch") if framework == "torch" else None

    def __call__(self, name, *args, **options):
        args = [np.asarray(x, self.dtype) for x in args]
        if self.torch:
            args = map(self.torch.tensor, args)
        result = operator.attrgetter(name)(qj.torch if self.torch else qj)(*args, **options)
        return jax.tree.map(np.asarray, result)

    def gradients(self, name, *args, **options):
        f = operator.attrgetter(name)(qj.torch if self.torch else qj)
        args = [np.asarray(x, self.dtype) for x in args]

        def total(*args):
            return sum(((x + 1) ** 2).sum() for x in jax.tree.leaves(f(*args, **options)))

        if not self.torch:
            return jax.grad(total, range(len(args)))(*args)
        args = [self.torch.tensor(x, requires_grad=True) for x in args]
        return [x.numpy() for x in self.torch.autograd.grad(total(*args), args)]


@pytest.fixture(params=["jax float32", "jax float64", "torch float32", "torch float64"])
def on(request):
    return Library(*request.param.split())


@pytest.mark.slow
def test_a_set_with_no_extent(on, rng):
    points = np.r_[[[0.1, 0.2, 0.3]], rng.normal(size=(19, 3)) * 10][:, None]
    source, weights = np.repeat(points, 50, 1), rng.uniform(0.1, 1, (20, 50))
    target, weights[0] = np.outer(np.arange(50) / 50, [1, 0, 0]), 1
    centres = weights @ target / weights.sum(1, keepdims=True)
    pose, scale = on("align_points", source, target, weights, scale=True)
    close(scale, 1, 0)
    close(pose, np.c_[np.tile(ONE, (20, 1)), centres - points[:, 0]], 64 * on.eps)
    pose, scale = on("align_points", target, source, weights, scale=True)
    close(scale, 0, 0)
    close(pose, np.c_[np.tile(ONE, (20, 1)), points[:, 0]], 64 * on.eps)


@pytest.mark.parametrize(
    "count", [50, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 5000))]
)
def test_collinear_sets_give_the_smallest_turn(on, count, rng):
    u, v = units(rng, 2, 200, 1, 3)
    u[0], v[:20] = (0.3, 0.5, 0.1), u[:20]
    along = np.arange(count)[:, None]
    wanted = qj.between(u[:, 0], v[:, 0])
    tolerance = 300 * on.eps  # the shortest turn is ill-conditioned near a half turn
    same_rotation(on("align_points", along * u, along * v)[0][:, :4], wanted, tolerance)
    same_rotation(on("align_vectors", along * u, along * v), wanted, tolerance)


def test_ties_in_matrices_and_means(on, rng):
    u, v = units(rng, 2, 500, 3)
    same_rotation(
        on("nearest_rotation", v[:, :, None] * u[:, None]), qj.between(u, v), 300 * on.eps
    )
    # Every turn in a plane of R⁴ is as near to two rotations that are half a turn apart.
    a = units(rng, 500, 4)
    b = np.asarray(qj.multiply(a, qj.pure(u)))
    nearest = qj.normalize(a * a[:, :1] + b * b[:, :1])
    same_rotation(on("stats.chordal_mean", np.stack([a, b])), nearest, 300 * on.eps)
    uniform = qj.multiply(np.asarray(qj.symmetry_group("T"))[:, None], a)
    close(on("stats.chordal_mean", uniform), np.tile(ONE, (500, 1)), 4 * on.eps)
    # The nearest rotations to a mirror are its products with any other mirror.
    mirrors = -np.asarray(qj.to_matrix(a))
    close(on("nearest_rotation", mirrors)[:, 0], np.sqrt(1 - a[:, 0] ** 2), 300 * on.eps)


def test_a_tie_just_short_of_a_half_turn(on):
    u, v = np.eye(3)[0], np.array([-np.cos(0.01), 0.6 * np.sin(0.01), 0.8 * np.sin(0.01)])
    same_rotation(on("nearest_rotation", np.outer(v, u)), qj.between(u, v), 1000 * on.eps)


@pytest.mark.slow
def test_a_thin_set_is_no_tie(on, rng):
    q = units(rng, 100, 1, 4)
    width = np.sqrt(1000 * on.eps)
    source = qj.rotate(units(rng, 100, 1, 4), np.eye(3) * [1, width, width])
    same_rotation(on("align_vectors", source, qj.rotate(q, source)), q[:, 0], 2e-3)


def test_a_tied_blend_is_the_smaller_turn(on):
    turns = np.asarray(
        qj.from_euler([[[90], [-90]], [[-90], [90]], [[60], [240]]], "z", degrees=True)
    )
    blended = on("se3.blend", qj.se3.from_parts(turns, np.zeros(3)), [1, 1])
    same_rotation(
        blended[:, :4], qj.from_euler([[0], [0], [-30]], "z", degrees=True), 4 * on.eps
    )


@pytest.mark.parametrize(
    ("name", "sizes", "options"),
    [
        ("align_points", (3, 3), {"scale": True}),
        ("align_vectors", (3, 3), {}),
        ("stats.mean", (4,), {}),
        ("stats.covariance", (4,), {}),
        ("se3.blend", (7,), {}),
    ],
)
@pytest.mark.parametrize("framework", ["jax", "torch"])
@pytest.mark.slow
def test_a_masked_value_is_absent(framework, name, sizes, options, rng):
    on = Library(framework, "float32")
    sets = [rng.normal(size=(6, size)) * 0.3 + np.eye(size)[0] for size in sizes]
    weights = np.r_[0, rng.uniform(0.5, 2, 5)]
    kept = [x[1:] for x in (*sets, weights)]
    wanted, slopes = on(name, *kept, **options), on.gradients(name, *kept, **options)
    for filler in (np.nan, np.inf, 3e38, 0):
        for k in range(len(sets)):
            spoilt = [x.copy() for x in sets]
            spoilt[k][0] = filler
            close(on(name, *spoilt, weights, **options), wanted, 1e-5)
            gradients = on.gradients(name, *spoilt, weights, **options)
            all_finite(gradients)
            close(tuple(x[1:] for x in gradients), slopes, 1e-4)
            close(gradients[k][0], 0, 0)


def test_huge_vectors_still_give_rotations(on, rng):
    axes = units(rng, 60, 3)
    sizes = np.geomspace(1e6, np.finfo(on.dtype).max.item() / 2, 60)[:, None]
    for q in (on("exp", axes * sizes), on("retract", ONE, axes * sizes)):
        close(np.linalg.norm(q, axis=1), 1, 4 * on.eps)
        close(np.cross(q[:, 1:], axes), 0, 4 * on.eps)
    # So many turns leave only the shift along the axis.
    shift = on("se3.exp", np.c_[np.ones((60, 3)), axes * sizes])[:, 4:]
    close(shift, axes * axes.sum(1, keepdims=True), 1e-5)


@pytest.mark.slow
def test_sensitivity_is_scipys(on, rng):
    source, weights = rng.normal(size=(5, 3)) * 7, np.r_[0, rng.uniform(0.5, 9, 4)]
    target = scipy_of(units(rng, 4)).apply(source) + rng.normal(size=(5, 3))
    wanted = Rotation.align_vectors(target, source, weights, return_sensitivity=True)[2]
    close(on("alignment_sensitivity", source, target, weights), wanted, on.eps)
    lines = np.arange(5)[:, None] * units(rng, 2, 50, 1, 3)
    assert np.isnan(on("alignment_sensitivity", *lines)).all()
    assert np.isnan(on("alignment_sensitivity", source, target, [1, np.inf, 1, 1, 1])).all()


@pytest.mark.parametrize(
    ("left", "right"), [("C3", "D2"), ("T", None), (None, "O"), (None, None)]
)
@pytest.mark.slow
def test_reduce_on_both_sides_is_scipys(left, right, rng):
    q, reference = units(rng, 2, 40, 4)
    groups = [name and Rotation.create_group(name) for name in (left, right)]
    arrays = [group and wxyz(group) for group in groups]
    wanted, *indices = scipy_of(q).reduce(*groups, return_indices=True)
    libraries = [qj]
    with contextlib.suppress(ImportError):
        libraries.append(qj.torch)
    for library in libraries:
        found, *rows = library.nearest_symmetric(
            q, ONE, arrays[1], left=arrays[0], return_indices=True
        )
        same_rotation(found, wxyz(wanted))
        for name, row, index in zip((left, right), rows, indices, strict=True):
            assert row.tolist() == index.tolist() if name else row is None
    tables = [np.asarray(qj.symmetry_group(name or "C1")) for name in (left, right)]
    copies = qj.multiply(tables[0][:, None, None], qj.multiply(q, tables[1][:, None]))
    nearest = qj.nearest_symmetric(q, reference, right, left=left)
    close(
        qj.angle_between(nearest, reference),
        qj.angle_between(copies, reference).min((0, 1)),
    )


def test_every_rotation_finds_its_nearest_copy(on, rng):
    """The search compares each gap with the least, so both must round alike."""
    a, b = units(rng, 2, 1000, 4)
    wanted = (scipy_of(a).inv() * scipy_of(b)).reduce(right=Rotation.create_group("I"))
    close(on("losses.symmetric", a, b, group="I"), wanted.magnitude(), 32 * on.eps)
