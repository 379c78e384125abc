"""Adjust cameras, lenses and points to the pixels where the points were seen."""

import argparse

import jax
import numpy as np

import quatjax as qj

from common import add_plot_option, one_line_errors, save


def reprojection(camera, lens, point, seen):
    """One observation's error in pixels. The camera looks down −z."""
    x, y, z = camera.apply(point)
    p = jax.numpy.stack([x, y]) / -z
    square = p @ p
    return lens[0] * (1 + square * (lens[1] + square * lens[2])) * p - seen


def problem_of(bundle, loss=None):
    """The terms and the variables."""
    i, j = bundle.observations.T
    rows = [("cameras", i), ("lenses", i), ("points", j)]
    term = qj.least_squares.Term(reprojection, rows, (bundle.pixels,), loss=loss)
    cameras = qj.Pose(bundle.cameras)
    return [term], {"cameras": cameras, "lenses": bundle.lenses, "points": bundle.points}


def made_up_bundle(cameras=16, points=600, views=4, seed=0):
    """A ring of cameras around a wall, with half a pixel of noise, and a rough start."""
    rng, radius = np.random.default_rng(seed), cameras / 8 + 2
    headings = 2 * np.pi * np.arange(cameras) / cameras
    turns = qj.from_rotvec(np.outer(-headings, [0, 1, 0]))
    poses = qj.se3.from_parts(
        turns, np.array([0, 0, -5]) - [0, 0, radius] + rng.normal(0, 0.3, (cameras, 3))
    )
    around, depth = rng.uniform(0, 2 * np.pi, points), radius + rng.uniform(-2, 1, points)
    places = np.c_[
        depth * np.sin(around), rng.uniform(-2, 2, points), depth * np.cos(around)
    ]
    nearest = np.round(around * cameras / (2 * np.pi) - (views - 1) / 2).astype(int)
    i, j = (
        (nearest[:, None] + np.arange(views)).ravel() % cameras,
        np.repeat(np.arange(points), views),
    )
    lenses = np.tile([500.0, -0.05, 0.01], (cameras, 1))
    noise = rng.normal(0, 0.5, (len(i), 2))
    pixels = jax.vmap(reprojection)(qj.Pose(poses[i]), lenses[i], places[j], noise)
    return qj.io.Bundle(
        np.asarray(qj.se3.compose(qj.se3.exp(rng.normal(0, 0.01, (cameras, 6))), poses)),
        lenses * [1.02, 0, 0],
        places + rng.normal(0, 0.1, places.shape),
        np.c_[i, j],
        np.asarray(pixels),
    )


def draw(before, after):
    """Seen along y, without the few points that run far off."""
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(1, 2, figsize=(11, 5), sharex=True, sharey=True)
    for ax, title, bundle in zip(axes, ("before", "after"), (before, after), strict=True):
        centres = np.asarray(qj.se3.inverse(bundle.cameras))[:, 4:]
        ax.plot(*bundle.points[:, ::2].T, ".", color="0.3", markersize=1.5, label="points")
        ax.plot(*centres[:, ::2].T, "^", color="tab:red", markersize=4, label="cameras")
        ax.set(title=title, xlabel="x", ylabel="z", aspect="equal")
    shown = np.r_[np.quantile(after.points, [0.05, 0.95], 0), centres][:, ::2]
    middle, half = (shown.max(0) + shown.min(0)) / 2, 0.6 * np.ptp(shown, axis=0).max()
    ax.set(xlim=middle[0] + [-half, half], ylim=middle[1] + [-half, half])
    ax.legend()
    return ax


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a BAL file; by default a made-up bundle")
    parser.add_argument("--loss", choices=["huber", "cauchy"], help="from one pixel on")
    parser.add_argument("--linear-solver", choices=["cholesky", "cg"], default="cholesky")
    parser.add_argument("--output", metavar="FILE", help="write the result as BAL")
    add_plot_option(parser)
    options = parser.parse_args(argv)

    with jax.enable_x64(True), one_line_errors():
        bundle = qj.io.read_bal(options.file) if options.file else made_up_bundle()
        print("{} cameras, {} points, {} observations".format(*map(len, bundle[1:4])))
        terms, variables = problem_of(bundle, options.loss)
        print(f"cost before: {qj.least_squares.cost(terms, variables):.2f}")
        result = qj.least_squares.solve(
            terms, variables, linear_solver=options.linear_solver, progress=True
        )
        print(
            f"cost after: {result.cost:.2f}, in {result.iterations} steps ({result.reason})"
        )
        found = result.variables | {"cameras": result.variables["cameras"].wxyz_xyz}
        adjusted = bundle._replace(**jax.tree.map(np.asarray, found))
        if options.output:
            qj.io.write_bal(options.output, adjusted)
        if options.plot:
            save(draw(bundle, adjusted), options.plot)


if __name__ == "__main__":
    main()
