import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from assertions import close
from marks import slow

pytestmark = pytest.mark.usefixtures("jax_defaults")


@pytest.mark.parametrize(
    "use", ["fresh", slow("after jit"), slow("jitted"), slow("with a branch")]
)
def test_the_checker_takes_numpy_constants(use):
    weights, factor, order = np.array([1.1, 2, 3]), np.array(0.7), np.array([2, 0, 1])

    def f(v):
        return (jnp.sin(v[order]) * weights * factor).sum()

    x, jitted = jnp.ones(3), jax.jit(f)
    if use != "fresh":
        jitted(x)
    subject = {"jitted": jitted, "with a branch": lambda v: f(v) if v[0] > 0 else -f(v)}
    assert qj.check.gradients(subject.get(use, f), x, order=1)
    # The user's own program goes on in its own mode.
    close(
        (f(x), jax.jit(jax.grad(f))(x).sum()), 4.27 * np.array([np.sin(1), np.cos(1)]), 1e-5
    )


@pytest.mark.slow
def test_the_checker_leaves_compiled_programs_alone_if_it_can():
    jax.clear_caches()
    traces = []
    step = jax.jit(lambda x: traces.append(x) or x * 2)
    step(jnp.ones(3))
    weights = np.array([1.1, 2, 3])
    assert qj.check.gradients(lambda v: qj.from_rotvec(v * weights), jnp.ones(3), order=1)
    step(jnp.ones(3))
    assert len(traces) == 1
