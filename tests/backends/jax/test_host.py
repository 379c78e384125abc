"""Callbacks keep all 64 bits, on whichever thread JAX runs them."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from quatjax._backends.jax.host import tell_host, through_host

FINE = 1 + 2.0**-50


@pytest.fixture
def other_threads_are_narrow(jax_defaults):
    """As in a 32-bit program, of which one thread has entered `jax.enable_x64`."""
    with jax.enable_x64(True):
        yield


def on_another_thread(function, x):
    """XLA chooses the thread of a callback; this leaves it none in 64-bit mode."""
    program = jax.jit(lambda: function(jax.lax.optimization_barrier(x))).lower().compile()
    with ThreadPoolExecutor() as pool:
        return pool.submit(lambda: jax.block_until_ready(program())).result()


@pytest.mark.parametrize("shape", [(), (0, 3), (2, 3)])
@pytest.mark.parametrize("number", [FINE, 2**40 + 1, np.float32(1.5)])
def test_arguments_and_results_keep_their_bits(other_threads_are_narrow, number, shape):
    x = np.full(shape, number)
    found = on_another_thread(lambda x: through_host(lambda x: -x.T, x.T, x), x)
    np.testing.assert_array_equal(found, -x.T, strict=True)


def test_side_effects_see_all_bits(other_threads_are_narrow):
    seen = []
    on_another_thread(lambda x: tell_host(seen.append, x), np.array(FINE))
    jax.effects_barrier()
    assert [float(x) for x in seen] == [FINE]


def test_the_derivative_is_zero():
    assert jax.value_and_grad(lambda x: through_host(lambda x: 2 * x, x, x))(3.0) == (6, 0)
