import numpy as np

import quatjax as qj

from assertions import close
from definitions import adjoint, unit
from samples import Q, Y


def test_distances_and_losses():
    a, b = Q, -unit(np.r_[1, Y])
    close(qj.distance(a, b, shortest=False), np.arccos(a @ b))
    close(qj.distance(a, b), np.arccos(abs(a @ b)))
    close(qj.losses.squared_geodesic(a, b), 4 * np.arccos(abs(a @ b)) ** 2)
    close(qj.losses.chordal(a, b), ((adjoint(a) - adjoint(b)) ** 2).sum())
    close(qj.nlerp(a, b, 0.3), unit(0.7 * a - 0.3 * b))
    close(qj.slerp(a, b, 1.0, shortest=False), b)
