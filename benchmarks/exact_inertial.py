"""One step of `preintegrate`, against the exponential of its generator in 150 digits."""

import functools

import jax
import numpy as np

import quatjax

import exact
from exact import mp, random_unit
from timing import print_table

LIMITS = (16, 32, 64)


def one_step(x):
    """The rows of [R, v, p], for a rate, a force and `dt`."""
    generator = mp.zeros(5)
    generator[:3, :3], generator[:3, 3], generator[3, 4] = (
        exact.hat(x[:3]),
        mp.matrix(x[3:6]),
        1,
    )
    m = mp.expm(generator * x[6])
    return [m[i, j] for i in range(3) for j in range(5)]


def entries(motion, qj=quatjax):
    """The pieces of those three rows, to be joined along the last axis."""
    return [
        qj.to_matrix(motion.rotation),
        motion.velocity[..., None],
        motion.position[..., None],
    ]


def in_jax(x):
    motion = quatjax.kinematics.preintegrate(x[None, :3], x[None, 3:6], x[6])
    return jax.numpy.concatenate(entries(motion), -1).ravel()


@functools.cache
def samples():
    """Inputs and unit directions that float32 holds, and the exact derivatives at each."""
    rng = np.random.default_rng(0)
    angles = [0, 1e-30, *np.logspace(-8, -1, 8), *np.linspace(0.5, 7, 14)]
    inputs = [np.r_[x * random_unit(rng, 3), random_unit(rng, 3), 1] for x in angles]
    inputs, directions = np.float32([inputs, [random_unit(rng, 7) for _ in angles]])
    pairs = zip(inputs, directions, strict=True)
    return inputs, directions, [exact.taylor(one_step, *pair) for pair in pairs]


def derivatives(function, jvp, x, direction):
    """The value and two derivatives along a direction."""
    (value, first), (_, second) = jvp(
        lambda x: jvp(function, (x,), (direction,)), (x,), (direction,)
    )
    return value, first, second


def worst_errors(dtype):
    inputs, directions, wanted = samples()
    run = jax.jit(jax.vmap(functools.partial(derivatives, in_jax, jax.jvp)))
    return exact.errors(run(inputs.astype(dtype), directions.astype(dtype)), wanted).max(1)


def main():
    jax.config.update("jax_enable_x64", True)
    types = "float32", "float64"
    print_table(types, [[" / ".join(f"{x:.2g}" for x in worst_errors(k)) for k in types]])


if __name__ == "__main__":
    main()
