import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj

from assertions import all_finite, close, scipy_of, units, wxyz
from marks import hard_case, on_each_path


def angle_of_axes(a, b, group):
    x, y = (scipy_of(q).apply([0, 0, 1]) for q in (a, b))
    angle = np.arctan2(np.linalg.norm(np.cross(x, y), axis=-1), (x * y).sum(-1))
    return angle if group == "Cinf" else np.minimum(angle, np.pi - angle)


def sampled(group):
    return Rotation.create_group(group.replace("inf", "90"))


@on_each_path("float64")
@pytest.mark.parametrize("group", ["Cinf", "Dinf"])
def test_the_loss_is_the_angle_between_the_axes(on, group, rng):
    a, b = units(rng, 2, 30, 4)
    wanted = angle_of_axes(a, b, group)
    close(on("losses.symmetric", a, b, group=group), wanted)
    copy = on("nearest_symmetric", b, a, group=group)
    close(angle_of_axes(copy, b, group), 0)
    close((scipy_of(a).inv() * scipy_of(copy)).magnitude(), wanted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("left", "right"), [("Cinf", "T"), ("D2", "Dinf"), ("Cinf", "Cinf"), ("Dinf", "Cinf")]
)
def test_two_groups_do_as_well_as_a_fine_sample_of_them(left, right, rng):
    q = units(rng, 6, 4)
    found = scipy_of(qj.nearest_symmetric(q, qj.identity(), right, left=left)).magnitude()
    wanted = scipy_of(q).reduce(sampled(left), sampled(right)).magnitude()
    assert (found <= wanted + 1e-12).all()
    close(found, wanted, 0.01)


@hard_case
@on_each_path("float32")
def test_aligned_and_upside_down(on):
    spun, flipped, one = [0.6, 0, 0, 0.8], [0, 0.6, 0.8, 0], [1, 0, 0, 0]
    close(on("losses.symmetric", [spun, flipped], one, group="Cinf"), [0, np.pi], 1e-6)
    close(on("losses.symmetric", [spun, flipped], one, group="Dinf"), 0, 0)
    close(on.gradients("losses.symmetric", spun, one, group="Cinf")[0], 0, 0)
    slope = on.gradients("losses.symmetric", flipped, one, group="Cinf")[0]
    assert 1 < np.linalg.norm(slope) < np.inf  # so training moves on
    all_finite(on.gradients("nearest_symmetric", flipped, one, group="Cinf"))
    tilted = wxyz(Rotation.from_rotvec([1e-9, 0, 0]))
    close(on("losses.symmetric", tilted, one, group="Cinf"), 1e-9, 1e-15)


def test_where_only_a_finite_group_can_serve():
    one, head = qj.identity(), qj.nn.FisherHead(2, key=jax.random.key(0))
    for call in (
        lambda: qj.symmetry_group("Cinf"),
        lambda: head.loss(np.zeros(2), one, group="Dinf"),
        lambda: qj.nearest_symmetric(one, one, "Cinf", return_indices=True),
    ):
        with pytest.raises(ValueError, match=r"finite group"):
            call()
