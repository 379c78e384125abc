"""Stores optimizer states. Run it with commit 96e4352 and `tests/` on the path."""

import pickle

import equinox as eqx
import jax
from test_optim_methods import RELEASED, STORED, riemannian, trained

results = {
    name: trained(riemannian(method), 3, needs) for name, (method, needs) in STORED.items()
}
for name, (_, state) in results.items():
    eqx.tree_serialise_leaves(RELEASED / f"{name}.eqx", state)
(RELEASED / "optimizers.pickle").write_bytes(pickle.dumps(jax.device_get(results)))
