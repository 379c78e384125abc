"""Train a network to return the rotation whose matrix it is given.

This is the sanity test of Zhou et al. (CVPR 2019). A quaternion output must jump
somewhere, so its worst error stays huge; the 6D output is continuous.
"""

import argparse

import equinox as eqx
import jax

import quatjax as qj

from common import add_plot_option, save_errors, summary, train

OUTPUTS = {"quaternion": (4, qj.normalize), "6d": (6, qj.from_6d)}


def matrices_and_rotations(key, count):
    q = qj.random(key, (count,))
    return qj.to_matrix(q).reshape(count, 9), q


def trained_errors(output, steps):
    size, to_rotation = OUTPUTS[output]
    model_key, train_key, test_key = jax.random.split(jax.random.key(0), 3)

    def errors(model, key, count=128):
        matrices, q = matrices_and_rotations(key, count)
        return qj.losses.geodesic(to_rotation(jax.vmap(model)(matrices)), q)

    model = eqx.nn.MLP(9, size, 128, 3, activation=jax.nn.silu, key=model_key)
    model = train(model, errors, train_key, steps, 3e-3, label=output)
    return eqx.filter_jit(errors)(model, test_key, 100_000)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    errors = {output: trained_errors(output, options.steps) for output in OUTPUTS}
    for output, angles in errors.items():
        print(f"{output:>10}: {summary(angles)}")
    save_errors(options.plot, errors)


if __name__ == "__main__":
    main()
