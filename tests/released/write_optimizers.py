"""Stores optimizer states. Run it with commit 96e4352 and `tests/` on the path."""

import pickle

import equinox as eqx
import jax
from test_optim_methods import RELEASED, STORED, riemannian, trained

for name, (method, needs) in STORED.items():
    params, state = jax.device_get(trained(riemannian(method), 3, needs))
    eqx.tree_serialise_leaves(RELEASED / f"{name}.eqx", state)
    (RELEASED / f"{name}.pickle").write_bytes(pickle.dumps((params, state)))
