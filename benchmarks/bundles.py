"""Bundle adjustment beside GTSAM and Ceres; its growth with size; and the first calls."""

import argparse
import concurrent.futures
import dataclasses
import importlib.util
import multiprocessing
import resource
import sys
from pathlib import Path

import jax
import numpy as np

import quatjax as qj

from timing import interleaved, machine, print_table, timed

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from bundle_adjustment import made_up_bundle, problem_of
from pose_graph import made_up_graph


def by_quatjax(bundle):
    result = qj.least_squares.solve(*problem_of(bundle))
    return result.cost, result.iterations


def gtsam_route(path):
    import gtsam

    data = gtsam.SfmData.FromBalFile(str(path))
    graph, start = data.generalSfmFactors(), gtsam.initialCamerasAndPointsEstimate(data)
    options = gtsam.LevenbergMarquardtParams.CeresDefaults()

    def solve():
        optimizer = gtsam.LevenbergMarquardtOptimizer(graph, start, options)
        return graph.error(optimizer.optimize()), optimizer.iterations()

    return solve


def ceres_route(bundle):
    """Through pycolmap, whose cameras look down +z. Building its scene is not timed."""
    import pycolmap as colmap

    scene, config = colmap.Reconstruction(), colmap.BundleAdjustmentConfig()
    matrices = np.diag([1, -1, -1]) @ np.asarray(qj.se3.to_matrix(bundle.cameras))[:, :3]
    i, j = bundle.observations.T
    tracks = [colmap.Track() for _ in bundle.points]
    for k, (f, k1, k2) in enumerate(bundle.lenses):
        camera = colmap.Camera(
            camera_id=k + 1, model="RADIAL", width=1, height=1, params=[f, 0, 0, k1, k2]
        )
        scene.add_camera_with_trivial_rig(camera)
        pixels = bundle.pixels[i == k] * [1, -1]
        image = colmap.Image(name=str(k), keypoints=pixels, camera_id=k + 1, image_id=k + 1)
        scene.add_image_with_trivial_frame(image, colmap.Rigid3d(matrices[k]))
        config.add_image(k + 1)
        for number, point in enumerate(j[i == k]):
            tracks[point].add_element(k + 1, number)
    for point, track in zip(bundle.points, tracks, strict=True):
        scene.add_point3D(point, track)
    options = colmap.BundleAdjustmentOptions(print_summary=False)
    options.ceres.solver_options.function_tolerance = 1e-6
    copies = [colmap.Reconstruction(scene) for _ in range(8)]

    def solve():
        copy = copies.pop()
        summary = (
            colmap.create_default_bundle_adjuster(options, config, copy)
            .solve()
            .ceres_summary
        )
        return (
            summary.final_cost,
            summary.num_successful_steps + summary.num_unsuccessful_steps,
        )

    return solve


def against_peers(path):
    bundle = qj.io.read_bal(path)
    calls = {"quatjax": lambda: by_quatjax(bundle), "GTSAM": gtsam_route(path)}
    if importlib.util.find_spec("pycolmap"):
        calls["Ceres"] = ceres_route(bundle)
    results = {}
    times = interleaved(
        {k: lambda k=k: results.update({k: calls[k]()}) for k in calls}, 0, rounds=2
    )
    rows = [
        [k, f"{results[k][0]:.2f}", results[k][1], x, times["quatjax"] / x]
        for k, x in times.items()
    ]
    print_table(["solver", "cost", "steps", "seconds", "our time over its"], rows)


def peak_mebibytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def generated(factor):
    """So many times Ladybug-49's cameras and points."""
    by_quatjax(made_up_bundle())
    bundle = made_up_bundle(49 * factor, 7776 * factor)
    before = peak_mebibytes()
    (_, steps), seconds = timed(by_quatjax, bundle)
    return [len(bundle.pixels), steps, seconds, seconds / steps, peak_mebibytes() - before]


def first_calls(name):
    """In 32-bit mode and without `jit`, with all compiling."""
    if name == "bundle":
        bundle = made_up_bundle()
        at = bundle.pixels

        def result(pixels):
            return qj.least_squares.solve(
                *problem_of(bundle._replace(pixels=pixels))
            ).variables["lenses"][0, 0]
    else:
        graph, _ = made_up_graph()
        at = graph.measurements

        def result(x):
            return qj.posegraph.solve(dataclasses.replace(graph, measurements=x)).poses[
                -1, 4
            ]

    calls = result, jax.grad(result)
    return [name, *(timed(lambda f=f: jax.block_until_ready(f(at)))[1] for f in calls)]


def in_a_new_process(function, argument):
    with concurrent.futures.ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn")
    ) as pool:
        return pool.submit(function, argument).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a BAL file, to solve beside the peers")
    parser.add_argument("--growth", action="store_true", help="on made-up bundles")
    parser.add_argument("--first", action="store_true", help="the first call and gradient")
    options = parser.parse_args()
    if not any(vars(options).values()):
        parser.error("give a BAL file, --growth or --first")
    print(machine(), end="\n\n")
    if options.growth:
        header = ["observations", "steps", "seconds", "a step", "MiB more at the peak"]
        print_table(header, (in_a_new_process(generated, k) for k in (1, 10)))
    if options.first:
        rows = (in_a_new_process(first_calls, k) for k in ("bundle", "pose graph"))
        print_table(["problem", "first call", "first gradient"], rows)
    if options.file:
        with jax.enable_x64(True):
            against_peers(options.file)


if __name__ == "__main__":
    main()
