"""The error of an estimated trajectory, after matching time stamps and aligning."""

import argparse

import jax
import numpy as np

import quatjax as qj

from common import add_plot_option, one_line_errors, save


def matched(truth, estimate, tolerance):
    """Pairs of poses: by nearest stamp, or line by line if a file has no times."""
    if truth.times is None or estimate.times is None:
        if len(truth.poses) != len(estimate.poses):
            counts = f"{len(truth.poses)} and {len(estimate.poses)}"
            raise ValueError(
                f"without time stamps the files need equal lengths, got {counts}"
            )
        return truth.poses, estimate.poses
    order = np.argsort(truth.times, kind="stable")
    after = np.searchsorted(truth.times[order], estimate.times)
    neighbours = order[np.clip([after - 1, after], 0, len(order) - 1)]
    gaps = np.abs(truth.times[neighbours] - estimate.times)
    kept = gaps.min(0) <= tolerance
    if not kept.any():
        raise ValueError(f"no two time stamps are within {tolerance} s of each other")
    return truth.poses[np.choose(gaps.argmin(0), neighbours)[kept]], estimate.poses[kept]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    formats = ["tum", "kitti", "euroc"]
    parser.add_argument("ground_truth")
    parser.add_argument("estimate")
    parser.add_argument("--truth-format", choices=formats)
    parser.add_argument("--estimate-format", choices=formats)
    parser.add_argument(
        "--tolerance", type=float, default=0.01, help="between matched stamps, in seconds"
    )
    parser.add_argument("--scale", action="store_true", help="fit a scale too")
    add_plot_option(parser)
    options = parser.parse_args(argv)
    with jax.enable_x64(True), one_line_errors():
        truth, estimate = matched(
            qj.io.read_trajectory(options.ground_truth, options.truth_format),
            qj.io.read_trajectory(options.estimate, options.estimate_format),
            options.tolerance,
        )
        pose, scale = qj.align_points(estimate[:, 4:], truth[:, 4:], scale=options.scale)
        aligned = qj.se3.compose(
            pose, qj.se3.from_parts(estimate[:, :4], scale * estimate[:, 4:])
        )
        distances = np.linalg.norm(aligned[:, 4:] - truth[:, 4:], axis=1)
        angles = np.degrees(qj.angle_between(aligned[:, :4], truth[:, :4]))
    print(f"{len(truth)} pairs")
    print(f"RMS position error: {np.sqrt(np.mean(distances**2)):.7f} m")
    print(f"RMS rotation error: {np.sqrt(np.mean(angles**2)):.4f}°")
    if options.plot:
        axes = qj.plot.trajectory(truth, label="ground truth")
        save(qj.plot.trajectory(aligned, axes, label="estimate"), options.plot)


if __name__ == "__main__":
    main()
