import jax
import numpy as np

import quatjax as qj

from assertions import close
from definitions import adjoint, hat, product
from samples import ONE, X, Y


def test_lie_algebra():
    x, y = qj.pure(X), qj.pure(Y)
    close(qj.pure(qj.bracket(X, Y)), product(x, y) - product(y, x))
    close(qj.ad(X), jax.jacfwd(lambda t: adjoint(ONE + t * x))(0.0))
    close(qj.hat(X), hat(X))
    close(qj.vee(hat(X) + np.outer(Y, Y)), X)


def test_not_a_positive_killing_form():
    close(qj.killing(X, Y), np.trace(4 * hat(X) @ hat(Y)))
