"""Compare the rotation heads, or the losses to train them with, on two tasks.

`object` is the point network of examples/object_pose.py; `sanity` returns the rotation
whose matrix it is given. Errors are in degrees, on fresh rotations.
"""

import argparse
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import quatjax as qj

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import common
import object_pose
import rotation_regression

REPRESENTATIONS = ("9d", "6d", "10d", "quaternion", "rotvec")
RATES = (3e-3, 9e-3)


def on_the_manifold(name, q, raw):
    """The ideal raw output for `q`; of a quaternion's two, the one nearer to `raw`."""
    if name == "quaternion":
        return q * jnp.sign((q * raw).sum(-1, keepdims=True))
    if name == "10d":
        rows, columns = np.triu_indices(4)
        return jnp.eye(4)[rows, columns] - q[:, rows] * q[:, columns]
    to_raw = {"9d": qj.to_matrix, "6d": qj.to_6d, "rotvec": qj.to_rotvec}[name]
    return to_raw(q).reshape(raw.shape)


def on_the_preimage(name, q, raw):
    """The raw output nearest to `raw` in the linear hull of those that decode to `q`."""
    ideal = on_the_manifold(name, q, raw)
    if name == "9d":
        r, m = qj.to_matrix(q), raw.reshape(-1, 3, 3)
        return ((m @ r.mT + r @ m.mT) @ r / 2).reshape(raw.shape)
    if name == "6d":
        (a, b), (u, v) = jnp.split(ideal, 2, -1), jnp.split(raw, 2, -1)
        return jnp.concatenate([qj.project(u, a), qj.project(v, a) + qj.project(v, b)], -1)
    if name == "10d":
        rows, columns = np.triu_indices(4)
        m = jnp.zeros((len(q), 4, 4)).at[:, rows, columns].set(raw)
        m = m.at[:, columns, rows].set(raw)
        along = q[:, :, None] * q[:, None]
        rest = jnp.eye(4) - along
        return (along @ m @ along + rest @ m @ rest)[:, rows, columns]
    return ideal * (ideal * raw).sum(-1, keepdims=True) if name == "quaternion" else ideal


def projective_manifold(head, features, target):
    """The loss whose gradient is Chen et al.'s (CVPR 2022), with their λ of 0.01."""
    name, raw = head.representation, head.raw(features)
    # Their goal is a Riemannian step on the chordal loss; this is the full step.
    predicted = head(features)
    step = qj.difference(predicted, target)
    goal = qj.retract(
        predicted, step * jnp.sinc(qj.angle_between(predicted, target) / np.pi)[:, None]
    )
    near = on_the_preimage(name, goal, raw)
    wanted = near + 0.01 * (on_the_manifold(name, goal, raw) - near)
    return 0.5 * ((raw - jax.lax.stop_gradient(wanted)) ** 2).sum(-1)


def raw_squared(head, features, target):
    raw = head.raw(features)
    return ((raw - on_the_manifold(head.representation, target, raw)) ** 2).sum(-1)


LOSSES = {
    "raw distance": lambda *args: jnp.sqrt(raw_squared(*args)),
    "raw squared": raw_squared,
    "geodesic": lambda head, x, target: qj.losses.geodesic(head(x), target),
    "chordal": lambda head, x, target: qj.losses.chordal(head(x), target),
    "projective": projective_manifold,
}


def sanity_errors(representation, steps, learning_rate, seed, loss=None):
    keys = jax.random.split(jax.random.key(seed), 4)
    trunk = eqx.nn.MLP(9, 128, 128, 2, jax.nn.silu, jax.nn.silu, key=keys[0])
    model = trunk, qj.nn.RotationHead(128, representation, key=keys[1])

    def losses(model, key):
        matrices, q = rotation_regression.matrices_and_rotations(key, 128)
        return (loss or qj.nn.RotationHead.loss)(model[1], jax.vmap(model[0])(matrices), q)

    trunk, head = common.train(model, losses, keys[2], steps, learning_rate)
    matrices, q = rotation_regression.matrices_and_rotations(keys[3], 100_000)
    return qj.angle_between(head(jax.vmap(trunk)(matrices)), q)


def cell(runs):
    """Mean (its range over the seeds) / median / worst."""
    degrees = np.degrees(np.array(runs))
    means = degrees.mean(1)
    spread = f" ({means.min():.3g} to {means.max():.3g})" if len(runs) > 1 else ""
    return f"{means.mean():.3g}{spread} / {np.median(degrees):.3g} / {degrees.max():.3g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="an OBJ file; by default a made-up shape")
    parser.add_argument("--losses", action="store_true", help="compare losses, on one seed")
    parser.add_argument("--object-steps", type=int, default=600)
    parser.add_argument("--sanity-steps", type=int, default=3000)
    parser.add_argument("--heads", nargs="+", default=REPRESENTATIONS)
    options = parser.parse_args()
    points = (
        object_pose.read_vertices(options.file)
        if options.file
        else object_pose.made_up_shape()
    )
    shape = object_pose.standardized(points)

    def both_tasks(name, rate, seeds, loss=None):
        scans = [
            object_pose.trained_errors(shape, name, options.object_steps, rate, seed, loss)
            for seed in seeds
        ]
        sanity = [sanity_errors(name, options.sanity_steps, rate, s, loss) for s in seeds]
        return f"{cell(scans)} | {cell(sanity)}"

    varied = "loss" if options.losses else "learning rate"
    print(f"| head | {varied} | object: mean / median / worst | sanity: the same |")
    print("| --- | --- | --- | --- |")
    for name in options.heads:
        for choice in LOSSES if options.losses else RATES:
            if options.losses:
                row = both_tasks(name, RATES[0], [0], LOSSES[choice])
            else:
                row = both_tasks(name, choice, range(3))
            print(f"| {name} | {choice} | {row} |", flush=True)


if __name__ == "__main__":
    main()
