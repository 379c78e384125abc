import jax
import jax.numpy as jnp
import numpy as np

import quatjax as qj
from quatjax import se3

from assertions import close
from definitions import adjoint, conjugate, exp, log, product, unit
from marks import sweep
from samples import ONE, ZERO, Q, X, Y


def slerp(x):
    return product(unit(x[:4]), exp(x[8] * log(product(conjugate(x[:4]), x[4:8]))))


def se3_exp(twist):
    angle, cross = jnp.linalg.norm(twist[3:]), jnp.cross(twist[3:], twist[:3])
    bend = (angle - jnp.sin(angle)) / angle**3 * jnp.cross(twist[3:], cross)
    return jnp.r_[
        exp(twist[3:] / 2), twist[:3] + (1 - jnp.cos(angle)) / angle**2 * cross + bend
    ]


def se3_log(pose):
    v = 2 * log(pose[:4])
    shifts = jax.jacfwd(lambda rho: se3_exp(jnp.r_[rho, v])[4:])(ZERO)
    return jnp.r_[jnp.linalg.solve(shifts, pose[4:]), v]


RULES = {
    "exp": (qj.exp, exp, X),
    "log": (qj.log, log, 1.7 * Q),
    "adjoint": (qj.adjoint, adjoint, 1.7 * Q),
    "gnomonic": (qj.gnomonic, lambda q: q[1:] / q[0], 1.7 * Q),
    "sqrt": (
        qj.sqrt,
        lambda q: jnp.linalg.norm(q) ** 0.5 * unit(q + jnp.linalg.norm(q) * ONE),
        -1.7 * Q,
    ),
    "slerp": (lambda x: qj.slerp(x[:4], x[4:8], x[8]), slerp, np.r_[1.7 * Q, 1, Y, 1.3]),
    "se3.exp": (se3.exp, se3_exp, np.r_[Y, 3 * X]),
    "se3.log": (se3.log, se3_log, np.r_[1.7 * Q, Y]),
}


@sweep("name", RULES, ["exp", "log"])
def test_custom_rules_match_differentiating_the_definition(name):
    function, definition, x = RULES[name]
    assert "custom_jvp" in str(jax.make_jaxpr(function)(x))
    with jax.disable_jit():
        close(function(x), definition(x))
        close(jax.jacfwd(function)(x), jax.jacfwd(definition)(x))
