import jax
import numpy as np

import quatjax as qj

from assertions import close
from definitions import product, unit
from samples import ONE, Q, X, Y


def test_cayley_is_its_own_inverse_and_gives_the_root():
    def cayley(q):
        return product(ONE - q, qj.inverse(ONE + q))

    close(qj.cayley(X), cayley(qj.pure(X)))
    for q in (Q, -Q):
        close(qj.pure(qj.cayley_inverse(q)), cayley(q))
        close(qj.sqrt(q), unit(ONE - cayley(q)))


def test_not_a_gnomonic_derivative_without_its_factor_q():
    dq = product(Q, np.r_[0, Y])
    close(jax.jvp(qj.gnomonic, (Q,), (dq,))[1], (dq / Q[0] - dq[0] / Q[0] ** 2 * Q)[1:])
