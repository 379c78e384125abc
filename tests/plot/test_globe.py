import numpy as np
import pytest

import quatjax as qj

from assertions import close


def test_rotations_are_dots_on_a_map_of_equal_areas():
    turns = qj.from_rotvec([[0, np.pi / 2, 0], [-np.pi / 2, 0, 0], [0, 1e-3, 0]])
    turns = qj.multiply(turns, qj.from_rotvec([0, 0, 0.5]))
    ax = qj.plot.rotations(turns, axis=[0, 0, 1], weights=[1, 3, 0], label="three")
    (dots,) = ax.collections
    close(
        np.asarray(dots.get_offsets()),
        [[0, 0], [2 / np.sqrt(1 + 0.5**0.5), 0], [0, 2**0.5]],
        2e-3,
    )
    close(np.asarray(dots.get_array())[0], np.degrees(0.5), 1e-9)
    close(dots.get_sizes() / dots.get_sizes()[0], [1, 3, 0])
    assert qj.plot.rotations(-turns, ax) is ax

    uniform = np.random.default_rng(0).normal(size=(20_000, 4))
    x, y = qj.plot.rotations(uniform).collections[0].get_offsets().T
    shares = np.histogram(x**2 / 8 + y**2 / 2, 5, (0, 1))[0] / len(uniform)
    close(shares, 0.2, 0.012)


def test_rotations_refuses_what_it_cannot_draw():
    for options in ({"weights": [1, -1]}, {"weights": [1]}, {"axis": [0, 0, 0]}):
        with pytest.raises(ValueError, match=f"plot.rotations: `{next(iter(options))}`"):
            qj.plot.rotations(np.eye(4)[:2], **options)
