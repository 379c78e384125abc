"""Preintegration beside PyPose's, and inertial fusion beside GTSAM's."""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np

import quatjax as qj

from timing import finished, interleaved, machine, print_table, timed

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import inertial_fusion as fusion
from euroc import add_recording_options, recording_paths

WINDOWS, READINGS = 64, 200


def gtsam_motion(readings, dt):
    import gtsam

    options = gtsam.PreintegrationParams.MakeSharedU(-fusion.GRAVITY[2])
    options.setGyroscopeCovariance(np.diag(fusion.NOISES[:3] ** 2))
    options.setAccelerometerCovariance(np.diag(fusion.NOISES[3:] ** 2))
    options.setIntegrationCovariance(np.zeros((3, 3)))
    motion = gtsam.PreintegratedImuMeasurements(options)
    for row, step in zip(readings[dt > 0], dt[dt > 0], strict=True):
        motion.integrateMeasurement(row[3:], row[:3], step)
    return motion


def gtsam_covariance(readings, dt):
    """In our coordinates. Its own are rotation vector, position and velocity."""
    motion = gtsam_motion(readings, dt)
    change = np.eye(9)[[3, 4, 5, 0, 1, 2, 6, 7, 8]]
    change[3:6, :3] = qj.rotvec_jacobian(motion.preintegrated()[:3])
    return change @ motion.preintMeasCov() @ change.T


def gtsam_fusion(flight, pieces=1):
    """The example's problem: its positions, and the seconds that it took to optimise.

    Each reading is integrated in so many `pieces`.
    """
    import gtsam
    from gtsam.symbol_shorthand import B, V, X

    def noise(sigmas):  # it has the turn before the shift, and the gyroscope last
        return gtsam.noiseModel.Diagonal.Sigmas(np.roll(sigmas, 3))

    graph, values, zero = (
        gtsam.NonlinearFactorGraph(),
        gtsam.Values(),
        gtsam.imuBias.ConstantBias(),
    )
    graph.add(gtsam.PriorFactorConstantBias(B(0), zero, noise(fusion.BIAS_SIGMAS)))
    for k, pose in enumerate(map(gtsam.Pose3, np.array(qj.se3.to_matrix(flight.seen)))):
        graph.add(gtsam.PriorFactorPose3(X(k), pose, noise(fusion.POSE_SIGMAS)))
        for key, value in ((X, pose), (V, np.zeros(3)), (B, zero)):
            values.insert(key(k), value)
    windows = flight.readings.repeat(pieces, 1), flight.dt.repeat(pieces, 1) / pieces
    for k, (readings, dt) in enumerate(zip(*windows, strict=True)):
        motion, walk = gtsam_motion(readings, dt), noise(fusion.WALKS * dt.sum() ** 0.5)
        graph.add(gtsam.ImuFactor(X(k), V(k), X(k + 1), V(k + 1), B(k), motion))
        graph.add(gtsam.BetweenFactorConstantBias(B(k), B(k + 1), zero, walk))
    found, seconds = timed(gtsam.LevenbergMarquardtOptimizer(graph, values).optimize)
    return gtsam.utilities.extractPose3(found)[:, 9:], seconds


def covariance_gap(flight):
    """The largest, over √(CᵢᵢCⱼⱼ)."""
    gyro, accel = np.split(flight.readings.swapaxes(0, 1), 2, -1)
    noises = {"gyro_noise": fusion.NOISES[0], "accel_noise": fusion.NOISES[3]}
    ours = np.asarray(
        qj.kinematics.preintegrate(gyro, accel, flight.dt.T, **noises).covariance
    )
    theirs = np.array(list(map(gtsam_covariance, flight.readings, flight.dt)))
    roots = np.sqrt(theirs.diagonal(0, 1, 2))
    return (abs(ours - theirs) / roots[:, None] / roots[..., None]).max()


def gradients(windows, has_covariance):
    """For each contender, a call that gives the value and its gradient in the readings."""
    import pypose
    import torch

    readings = np.float32(np.random.default_rng(0).normal(size=(2, READINGS, windows, 3)))
    dt = np.full((READINGS, windows), 0.005, np.float32)
    noises = {"gyro_noise": 1e-3, "accel_noise": 1e-2} if has_covariance else {}
    tensors = [torch.tensor(x, requires_grad=True) for x in readings]
    batch_first = [
        x.detach().transpose(0, 1).contiguous().requires_grad_() for x in tensors
    ]
    steps = torch.tensor(dt)
    peer = pypose.module.IMUPreintegrator(gravity=0.0, prop_cov=has_covariance, reset=True)

    def total(library, gyro, accel, dt):
        return sum(
            x.sum() for x in library.kinematics.preintegrate(gyro, accel, dt, **noises)
        )

    def in_pypose():
        state = peer(steps.T[..., None], *batch_first)
        parts = state["pos"], state["vel"], state["rot"].tensor()
        return torch.autograd.grad(sum(x[:, -1].sum() for x in parts), batch_first)

    in_jax = jax.jit(jax.value_and_grad(lambda x: total(qj, *x, dt)))
    return {
        "PyTorch": lambda: torch.autograd.grad(total(qj.torch, *tensors, steps), tensors),
        "JAX": finished(in_jax, jax.numpy.asarray(readings)),
        "PyPose": in_pypose,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_recording_options(parser)
    paths = recording_paths(parser, parser.parse_args())
    print(machine(), end="\n\n")
    rows = []
    for has_covariance in (False, True):
        seconds = interleaved(gradients(WINDOWS, has_covariance), 3)
        ratios = [seconds["PyPose"] / seconds[k] for k in ("PyTorch", "JAX")]
        rows.append([has_covariance, *(1e3 * x for x in seconds.values()), *ratios])
    print_table(
        ["covariance", *(f"{k}, ms" for k in seconds), "PyTorch ratio", "JAX ratio"], rows
    )

    jax.config.update("jax_enable_x64", True)
    flight = fusion.recorded(*paths) if paths else fusion.simulated()
    problem = fusion.terms_of(flight), fusion.start_of(flight)
    (_, first), (result, warm) = (timed(qj.least_squares.solve, *problem) for _ in range(2))
    (positions, seconds), (finer, _) = gtsam_fusion(flight), gtsam_fusion(flight, 10)
    ours = np.asarray(result.variables["poses"].wxyz_xyz[:, 4:])
    gaps = [1e3 * np.linalg.norm(ours - x, axis=1).max() for x in (positions, finer)]
    gap_names = ["largest gap, mm", "with readings cut in ten", "covariances' gap, %"]
    print_table(
        ["first solve, s", "warm", "GTSAM", *gap_names],
        [[first, warm, seconds, *gaps, 100 * covariance_gap(flight)]],
    )


if __name__ == "__main__":
    main()
