import numpy as np
from hypothesis import given
from scipy.spatial.transform import Rotation

import quatjax as qj

from assertions import close, same_rotation, scipy_of, wxyz
from samples import ROTATIONS
from strategies import rotations, steps


@given(rotations)
def test_round_trips_through_other_forms(q):
    same_rotation(qj.from_rotvec(qj.to_rotvec(q)), q)
    same_rotation(qj.from_matrix(qj.to_matrix(q)), q)
    same_rotation(qj.nearest_rotation(qj.to_matrix(q)), q)
    same_rotation(qj.from_6d(qj.to_6d(q)), q)
    same_rotation(qj.from_mrp(qj.to_mrp(q)), q)
    same_rotation(qj.from_axis_angle(*qj.to_axis_angle(q)), q)
    same_rotation(qj.from_euler(qj.to_euler(q, "zyx"), "zyx"), q)
    close(qj.exp(qj.log(q, shortest=False)), q)
    close(qj.general_exp(qj.general_log(3 * q)), 3 * q)
    close(qj.power(4 * q, 0.5), qj.sqrt(4 * q))


@given(rotations, steps)
def test_round_trips_through_steps(q, v):
    close(qj.difference(q, qj.retract(q, v)), v)
    close(qj.gnomonic(qj.gnomonic_inverse(v)), v)
    close(qj.cayley_inverse(qj.cayley(v)), v)
    close(qj.angle_between(q, qj.slerp(q, qj.retract(q, v), 0.25)), np.linalg.norm(v) / 4)


def test_conversions(rng):
    r, v = scipy_of(ROTATIONS), 3 * rng.normal(size=(len(ROTATIONS), 3))
    close(qj.to_matrix(ROTATIONS), r.as_matrix())
    close(qj.rotate(ROTATIONS, v), r.apply(v))
    close(qj.angle(ROTATIONS), r.magnitude())
    same_rotation(qj.from_matrix(r.as_matrix()), ROTATIONS)
    close(qj.multiply(ROTATIONS, ROTATIONS[::-1]), wxyz(r * r[::-1]))
    close(qj.from_rotvec(v), wxyz(Rotation.from_rotvec(v)))
    close(qj.from_mrp(v), wxyz(Rotation.from_mrp(v)))
    close(qj.to_rotvec(ROTATIONS), r.as_rotvec())
    same_rotation(wxyz(Rotation.from_mrp(np.array(qj.to_mrp(ROTATIONS)))), ROTATIONS)
    close(qj.to_mrp(ROTATIONS)[:60], r.as_mrp()[:60])
    close(qj.canonical(ROTATIONS), r.as_quat(canonical=True, scalar_first=True))
    same_rotation(qj.power(qj.canonical(ROTATIONS), 0.375), wxyz(r**0.375))
