"""Time the distributions beside `nearest_rotation` and RoMa's Procrustes, in one run."""

import jax
import jax.numpy as jnp
import numpy as np

import quatjax as qj
from quatjax.distributions import fisher, igso3

import peers
from peers import MODES, torch_call
from speed import with_reverse
from timing import finished, interleaved, machine, print_table


def programs(count):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    q, mean = jnp.asarray(rng.normal(size=(2, count, 4)))
    matrix = jnp.asarray(
        rng.normal(size=(count, 3, 3)) * 10 ** rng.uniform(0, 3, (count, 1, 1))
    )
    sigma = jnp.asarray(10 ** rng.uniform(-2, 0.3, count))
    return {
        "nearest_rotation": (qj.nearest_rotation, matrix),
        "fisher.log_prob": (fisher.log_prob, q, matrix),
        "fisher.mean_matrix": (fisher.mean_matrix, matrix),
        "fisher.sample": (lambda matrix: fisher.sample(key, matrix), matrix),
        "igso3.log_prob": (igso3.log_prob, q, mean, sigma),
        "igso3.score": (igso3.score, q, mean, sigma),
        "igso3.sample": (lambda *x: igso3.sample(key, *x), mean, sigma),
    }


def times(count):
    """Nanoseconds an element, by name and mode."""
    procrustes, calls = peers.ROMA["nearest_rotation"], {}
    for mode in MODES:
        calls["RoMa's Procrustes", mode] = torch_call(
            procrustes, "nearest_rotation", mode, count
        )
    for name, (function, *arguments) in programs(count).items():
        calls[name, "value"] = finished(jax.jit(function), *arguments)
        cotangent = calls[name, "value"]()
        calls[name, "reverse"] = finished(
            jax.jit(with_reverse(function)), cotangent, *arguments
        )
    return {k: x / count * 1e9 for k, x in interleaved(calls, 8).items()}


def main():
    print(machine(), end="\n\n")
    for count in (256, 65_536):
        found = times(count)
        rows = [
            [name, *(found[name, mode] for mode in MODES)]
            for name in dict.fromkeys(name for name, _ in found)
        ]
        print_table(
            [f"ns an element, of {count}", *MODES, "RoMa's reverse / reverse"],
            [[*row, rows[0][2] / row[2]] for row in rows],
        )


if __name__ == "__main__":
    main()
