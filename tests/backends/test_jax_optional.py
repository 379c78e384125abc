"""What our primitives need may be missing from a later JAX."""

import pytest

from processes import run

SCRIPT = """
import warnings
import jax, jax.numpy as jnp
from jax.interpreters import batching

for name in NAMES:
    vars(batching).pop(name, None)
    getattr(batching, "_deprecations", {}).pop(name, None)
with warnings.catch_warnings(record=True, action="always") as caught:
    import quatjax as qj
    corner = lambda v: qj.to_matrix(qj.from_rotvec(v))[1, 0]
    assert jax.vmap(jax.grad(corner))(jnp.zeros((2, 3))).tolist() == [[0, 0, 1]] * 2
messages = [str(x.message) for x in caught]
assert len(messages) == len(NAMES) - 1, messages
assert all("hints for speed" in x and "masked" in x for x in messages)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [["primitive_batchers"], ["primitive_batchers", "fancy_primitive_batchers"]],
    ids=len,
)
def test_without_a_table_of_batching_rules(names):
    result = run(f"NAMES = {names}\n{SCRIPT}")
    assert result.returncode == 0, result.stderr
