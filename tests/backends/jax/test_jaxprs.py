import jax
import jax.numpy as jnp
import numpy as np
import pytest

from quatjax._backends.jax.solving import closed

from assertions import close

TABLE = np.array([2.0, 3.0, 5.0])
FUNCTIONS = {
    "every kind of input": lambda x, y, k: (
        x * jnp.sqrt(y) + jnp.log(TABLE)[k] * jnp.ones(3)
    ),
    "data that is read twice": lambda x, y, k: x * y + jnp.sin(y) * x + y,
    "constants that meet data": lambda x, y, k: jnp.cos(TABLE) * x + jnp.cos(TABLE) * y,
    "no unknown": lambda x, y, k: y[k] + TABLE,
    "nothing but literals": lambda x, y, k: jnp.ones(3),
    "the unknown itself": lambda x, y, k: x,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_separated_program_does_the_same(name, rng):
    x, data = rng.normal(size=(4, 3)), (rng.uniform(size=(4, 3)), np.array([0, 2, 1, 2]))
    program, shared, _ = closed(FUNCTIONS[name], (x, *data))

    @jax.jit
    def in_two_parts(x, data):
        rest, constants, own = program.separated(shared, data)
        return rest(constants, x, *own)

    close(in_two_parts(x, data), jax.jit(jax.vmap(FUNCTIONS[name]))(x, *data))


def test_an_effect_stays_in_each_call():
    seen = []

    def function(x, y):
        jax.debug.callback(seen.append, y)
        return x - y

    x, y = jnp.zeros(1), jnp.ones(1)
    program, shared, _ = closed(function, (x, y))
    rest, constants, own = program.separated(shared, (y,))
    for _ in range(2):
        rest(constants, x, *own)
    jax.effects_barrier()
    assert seen == [1, 1]
