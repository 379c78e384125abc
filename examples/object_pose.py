"""Train a small point network to tell how a scanned object was turned."""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import quatjax as qj

from common import add_plot_option, one_line_errors, save_errors, summary, train

POINTS, BATCH, LEARNING_RATE = 256, 32, 3e-3


def read_vertices(path):
    """The `v` lines of a Wavefront OBJ file."""
    with open(path, "rb") as file:
        data = file.read()
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    vertices = []
    for number, line in enumerate(data.decode(encoding, "replace").splitlines(), 1):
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


def standardized(vertices):
    centred = vertices - vertices.mean(0)
    return jnp.asarray(centred / np.sqrt((centred**2).sum(1).mean()), jnp.float32)


def clouds_and_rotations(shape, key, count):
    rotation_key, sample_key = jax.random.split(key)
    q = qj.random(rotation_key, (count,))
    points = shape[jax.random.randint(sample_key, (count, POINTS), 0, len(shape))]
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


def trained_errors(
    shape, representation, steps, learning_rate, seed, loss=None, label=None
):
    """Angles between truth and prediction, on fresh rotations and samples of points."""
    keys = jax.random.split(jax.random.key(seed), 4)
    model = PointNet(keys[0]), qj.nn.RotationHead(256, representation, key=keys[1])

    def losses(model, key):
        trunk, head = model
        clouds, q = clouds_and_rotations(shape, key, BATCH)
        return (loss or qj.nn.RotationHead.loss)(head, jax.vmap(trunk)(clouds), q)

    trunk, head = train(model, losses, keys[2], steps, learning_rate, label)

    def errors(key):
        clouds, q = clouds_and_rotations(shape, key, 100)
        return qj.angle_between(head(jax.vmap(trunk)(clouds)), q)

    return jax.lax.map(errors, jax.random.split(keys[3], 50)).ravel()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="an OBJ file; by default a made-up shape")
    parser.add_argument("--representation", default="9d")
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    name = options.representation
    with one_line_errors():
        shape = standardized(
            read_vertices(options.file) if options.file else made_up_shape()
        )
        errors = trained_errors(
            shape, name, options.steps, LEARNING_RATE, options.seed, label=name
        )
    print(f"{len(errors)} fresh rotations: {summary(errors)}")
    save_errors(options.plot, {name: errors})


if __name__ == "__main__":
    main()
