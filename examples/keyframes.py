"""Fit a B-spline to noisy orientations, and compare its smoothness with SLERP's."""

import argparse

import jax
import numpy as np
import optax

import quatjax as qj

from common import add_plot_option, minimize, save


def true_motion(t):
    return qj.from_rotvec(np.stack([np.sin(5 * t), 2 * t, np.cos(4 * t) - 1], -1))


def roughness(curve, t):
    """The RMS change of angular velocity per second, which also counts its jumps."""
    rates = np.asarray(jax.jit(lambda t: qj.kinematics.angular_velocity(curve, t))(t))
    return np.sqrt(((np.diff(rates, axis=0) / np.diff(t)[:, None]) ** 2).sum(1).mean())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--controls", type=int, default=9)
    parser.add_argument("--steps", type=int, default=600)
    add_plot_option(parser)
    options = parser.parse_args(argv)

    times = np.linspace(0, 1, 60)
    keys = qj.stats.sample_normal(
        jax.random.key(0), true_motion(times), 0.03**2 * np.eye(3)
    )

    def misfit(controls, _):
        return qj.losses.squared_geodesic(
            qj.spline.bspline(controls.wxyz, times), keys
        ).mean()

    optimizer = qj.optim.riemannian(
        optax.adam(optax.cosine_decay_schedule(0.1, options.steps))
    )
    controls = minimize(
        misfit, qj.Rotation(qj.identity(options.controls)), optimizer, options.steps
    )

    curves = {
        "SLERP": lambda t: qj.spline.interpolate(times, keys, t),
        "spline": lambda t: qj.spline.bspline(controls.wxyz, t),
    }
    t = np.linspace(0, 1, 600)
    rough = {name: roughness(curve, t) for name, curve in curves.items()}
    for name, curve in curves.items():
        error = np.degrees(qj.angle_between(curve(t), true_motion(t))).mean()
        print(f"{name:>6}: mean error {error:.2f}°, roughness {rough[name]:.1f} rad/s²")
    ratio = rough["SLERP"] / rough["spline"]
    print(f"the spline's angular velocity is {ratio:.0f} times smoother")
    if options.plot:
        axes = qj.plot.orientation_path(curves["spline"](t))
        axes.scatter(*np.hstack(qj.to_matrix(keys)), s=3, color="0.3")
        save(axes, options.plot)


if __name__ == "__main__":
    main()
