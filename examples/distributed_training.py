"""Train a rotation head data-parallel, over the devices of one process or of several.

For two processes on one machine, start both of these:

    python examples/distributed_training.py --processes 2 --process-id 0
    python examples/distributed_training.py --processes 2 --process-id 1
"""

import argparse

import equinox as eqx
import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import quatjax as qj

from common import add_plot_option, save_errors, summary
from rotation_regression import matrices_and_rotations

BATCH = 256


def trained_errors(steps):
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    by_rows, everywhere = (
        NamedSharding(mesh, spec) for spec in (PartitionSpec("batch"), PartitionSpec())
    )
    trunk_key, head_key, data_key = jax.random.split(jax.random.key(0), 3)
    trunk = eqx.nn.MLP(9, 64, 64, 1, jax.nn.silu, jax.nn.silu, key=trunk_key)
    params, rest = eqx.partition(
        (trunk, qj.nn.RotationHead(64, key=head_key)), eqx.is_array
    )
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, steps))

    def forward(params, number):
        # Each device makes only its own rows, and JAX sums the gradients over them.
        batch = matrices_and_rotations(jax.random.fold_in(data_key, number), BATCH)
        matrices, q = jax.lax.with_sharding_constraint(batch, by_rows)
        trunk, head = eqx.combine(params, rest)
        return head, jax.vmap(trunk)(matrices), q

    def loss(params, number):
        head, features, q = forward(params, number)
        return head.loss(features, q).mean()

    def step(number, state):
        updates, optimizer_state = optimizer.update(
            jax.grad(loss)(state[0], number), state[1]
        )
        return optax.apply_updates(state[0], updates), optimizer_state

    def run():
        trained, _ = jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params)))
        head, features, q = forward(trained, steps)
        return qj.angle_between(head(features), q)

    return np.asarray(jax.jit(run, out_shardings=everywhere)())


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--process-id", type=int, default=0)
    parser.add_argument("--coordinator", default="127.0.0.1:12355", metavar="HOST:PORT")
    parser.add_argument("--steps", type=int, default=1000)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    if options.processes > 1:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.process_id,
            coordinator_bind_address=options.coordinator,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    errors = trained_errors(options.steps)
    if jax.process_index() == 0:
        print(f"{jax.process_count()} processes, {jax.device_count()} devices")
        print(summary(errors))
        save_errors(options.plot, {"9d": errors})


if __name__ == "__main__":
    main()
