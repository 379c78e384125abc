"""Stores optimizer states. Run it with commit 96e4352 and `tests/support` on the path."""

import pickle
from pathlib import Path

import equinox as eqx
import jax

from quatjax.optim import riemannian

from optimizers import STORED, trained

RELEASED = Path(__file__).parent

for name, (method, needs) in STORED.items():
    params, state = jax.device_get(trained(riemannian(method), 3, needs))
    eqx.tree_serialise_leaves(RELEASED / f"{name}.eqx", state)
    (RELEASED / f"{name}.pickle").write_bytes(pickle.dumps((params, state)))
