"""Learn a mixture of rotations by denoising score matching, and sample it.

The modes are the rotations of a symmetry group. The noise is IGSO(3), whose score is known
in closed form.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import quatjax as qj
from quatjax.distributions import igso3

from common import add_plot_option, one_line_errors, save, train

MODE_WIDTH = 0.02  # the σ of the data about each mode
LEAST, MOST = 0.02, 1.5  # the σ of the noise; the larger leaves little of the data
BATCH, LEVELS = 256, 200


class ScoreNet(eqx.Module):
    """From a noisy rotation and its σ to the score, in the body frame."""

    mlp: eqx.nn.MLP

    def __init__(self, key):
        self.mlp = eqx.nn.MLP(48, 3, 192, 3, jax.nn.silu, key=key)

    def __call__(self, q, sigma):
        # From the matrix alone a network hardly learns so many modes: it needs waves too.
        entries, level = qj.to_matrix(q).ravel(), jnp.log(sigma)
        waves = jnp.concatenate([3 * entries, 6 * entries, level[None]])
        features = [entries, jnp.sin(waves), jnp.cos(waves), level[None]]
        return self.mlp(jnp.concatenate(features)) / sigma


def losses(net, modes, key):
    keys = jax.random.split(key, 4)
    clean = igso3.sample(keys[0], jax.random.choice(keys[1], modes, (BATCH,)), MODE_WIDTH)
    sigma = LEAST * (MOST / LEAST) ** jax.random.uniform(keys[2], (BATCH,))
    noisy = igso3.sample(keys[3], clean, sigma)
    misfit = jax.vmap(net)(noisy, sigma) - igso3.score(noisy, clean, sigma)
    return sigma**2 * (misfit**2).sum(-1)


@eqx.filter_jit
def generated(net, key, count):
    """Run the diffusion backwards, from uniform rotations."""
    start_key, walk_key = jax.random.split(key)
    sigmas = jnp.geomspace(MOST, LEAST, LEVELS + 1)

    def denoised(q, sigma, variance):
        return qj.retract(q, variance * jax.vmap(net, (0, None))(q, sigma))

    def step(q, inputs):
        sigma, variance, key = inputs
        return igso3.sample(key, denoised(q, sigma, variance), jnp.sqrt(variance)), None

    inputs = sigmas[:-1], -jnp.diff(sigmas**2), jax.random.split(walk_key, LEVELS)
    q, _ = jax.lax.scan(step, qj.random(start_key, (count,)), inputs)
    return denoised(q, sigmas[-1], LEAST**2)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--group", default="O", help="by default, the 24 of a cube")
    parser.add_argument("--steps", type=int, default=8000)
    parser.add_argument("--seed", type=int, default=0)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    with one_line_errors():
        modes = qj.symmetry_group(options.group)

    keys = jax.random.split(jax.random.key(options.seed), 3)
    net = train(
        ScoreNet(keys[0]),
        lambda net, key: losses(net, modes, key),
        keys[1],
        options.steps,
        3e-3,
        "training",
    )
    samples = generated(net, keys[2], 2400)
    angles = np.degrees(np.asarray(qj.angle_between(samples[:, None], modes)))
    counts = (angles < 10).sum(0)
    print(f"{np.count_nonzero(counts)} of {len(modes)} modes found")
    print(f"samples at each: from {counts.min()} to {counts.max()}, of {len(samples)}")
    print(f"within 10° of a mode: {100 * (angles.min(1) < 10).mean():.1f}%")
    print(f"median distance from a mode: {np.median(angles.min(1)):.2f}°")
    if options.plot:
        save(qj.plot.rotations(samples, label="generated"), options.plot)


if __name__ == "__main__":
    main()
