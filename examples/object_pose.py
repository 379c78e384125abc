"""Train a small point network to tell how a scanned object was turned.

With `--representation fisher` it also tells how sure it is, and is tested on that.
With `--symmetry`, such as `Cinf` for the vase, turns that look alike count as one.
"""

import argparse
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import quatjax as qj

import calibration
from common import add_plot_option, one_line_errors, read_lines, save_errors, summary, train

POINTS, BATCH, LEARNING_RATE = 256, 32, 3e-3


def read_vertices(path):
    """The `v` lines of a Wavefront OBJ file."""
    vertices = []
    for number, line in enumerate(read_lines(path), 1):
        fields = line.partition("#")[0].split()
        if fields[:1] == ["v"]:
            try:
                x, y, z = np.asarray_chkfinite(fields[1:4], float)
            except ValueError:
                raise ValueError(
                    f"{path}:{number}: a vertex needs 3 finite numbers"
                ) from None
            vertices.append((x, y, z))
    if len(set(vertices)) < 3:
        raise ValueError(f"{path}: fewer than 3 distinct vertices")
    return np.array(vertices)


def made_up_shape():
    """Three unequal bars that meet in a corner: a shape with no symmetry."""
    sizes = np.array([[4, 1, 1], [1, 3, 0.5], [0.5, 0.5, 2]])
    return (np.random.default_rng(0).random((2000, 3, 3)) * sizes).reshape(-1, 3)


def made_up_vase():
    """A surface of revolution about z, whose two ends differ."""
    height, around = np.random.default_rng(0).random((2, 6000))
    rim = (0.25 + 0.2 * np.sin(5 * height)) * np.exp(2j * np.pi * around)
    return np.c_[rim.real, rim.imag, 1.5 * height]


SHAPES = {"bars": made_up_shape, "vase": made_up_vase}


def standardized(vertices):
    centred = vertices - vertices.mean(0)
    return jnp.asarray(centred / np.sqrt((centred**2).sum(1).mean()), jnp.float32)


def partly_hidden(points, key, most):
    """Each cloud cut by a random plane, which hides a random share of it, up to `most`."""
    normal_key, share_key = jax.random.split(key)
    depths = (points * jax.random.normal(normal_key, (len(points), 1, 3))).sum(-1)
    visible = 1 - most * jax.random.uniform(share_key, (len(points), 1))
    ranks = (visible * jnp.arange(POINTS)).astype(int)  # repeats keep the cloud's size
    rows = jnp.take_along_axis(jnp.argsort(depths), ranks, 1)
    return jnp.take_along_axis(points, rows[..., None], 1)


def clouds_and_rotations(shape, key, count, hide=0.0):
    rotation_key, sample_key = jax.random.split(key)
    q = qj.random(rotation_key, (count,))
    points = shape[jax.random.randint(sample_key, (count, POINTS), 0, len(shape))]
    if hide:
        points = partly_hidden(points, jax.random.fold_in(key, 2), hide)
    return qj.rotate(q[:, None], points), q


class PointNet(eqx.Module):
    """Features of a cloud that do not depend on the order of its points."""

    per_point: eqx.nn.MLP
    norm: eqx.nn.LayerNorm
    pooled: eqx.nn.MLP

    def __init__(self, key):
        first, second = jax.random.split(key)
        self.per_point = eqx.nn.MLP(3, 128, 64, 1, key=first)
        self.norm = eqx.nn.LayerNorm(128)
        self.pooled = eqx.nn.MLP(128, 256, 256, 1, jax.nn.silu, jax.nn.silu, key=second)

    def __call__(self, cloud):
        return self.pooled(self.norm(jax.vmap(self.per_point)(cloud).max(0)))


def trained_head(
    shape, representation, steps, learning_rate, seed, loss=None, label=None, hide=0.0
):
    """The head; and its features, and the truth, for fresh rotations and points."""
    keys = jax.random.split(jax.random.key(seed), 4)
    draw = functools.partial(clouds_and_rotations, shape, hide=hide)
    if representation == "fisher":
        head = qj.nn.FisherHead(256, key=keys[1])
    else:
        head = qj.nn.RotationHead(256, representation, key=keys[1])

    def losses(model, key):
        trunk, head = model
        clouds, q = draw(key, BATCH)
        return (loss or type(head).loss)(head, jax.vmap(trunk)(clouds), q)

    model = PointNet(keys[0]), head
    trunk, head = train(model, losses, keys[2], steps, learning_rate, label)

    def fresh(key):
        clouds, q = draw(key, 100)
        return jax.vmap(trunk)(clouds), q

    return head, *map(jnp.concatenate, jax.lax.map(fresh, jax.random.split(keys[3], 50)))


def trained_errors(*args):
    head, features, truth = trained_head(*args)
    return qj.angle_between(head(features), truth)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="an OBJ file; by default a made-up shape")
    parser.add_argument("--shape", choices=SHAPES, default="bars", help="the made-up one")
    parser.add_argument(
        "--representation", default="9d", help="a RotationHead's, or fisher"
    )
    parser.add_argument(
        "--hide", type=float, default=0.0, help="up to this share of a cloud"
    )
    parser.add_argument("--symmetry", help="the object's group, such as C2 or Cinf")
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    if not 0 <= options.hide < 1:
        parser.error(f"--hide must be from 0 to under 1, got {options.hide}")
    name, group = options.representation, options.symmetry
    with one_line_errors():
        vertices = read_vertices(options.file) if options.file else SHAPES[options.shape]()
        head, features, truth = trained_head(
            standardized(vertices),
            name,
            options.steps,
            LEARNING_RATE,
            options.seed,
            loss=lambda head, features, q: head.loss(features, q, group=group),
            label=name,
            hide=options.hide,
        )
    errors = qj.losses.symmetric(head(features), truth, group or "C1")
    print(f"{len(errors)} fresh rotations: {summary(errors)}")
    if name == "fisher":
        calibration.report(head.matrix(features), truth, options.plot)
    else:
        save_errors(options.plot, {name: errors})


if __name__ == "__main__":
    main()
