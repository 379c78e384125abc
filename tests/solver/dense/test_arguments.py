import numpy as np
import pytest

from assertions import close

START, POSES = np.zeros((3, 2)), np.tile([1.0, 0, 0, 0, 0, 0, 0], (3, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": np.zeros(2)}, r"`start` must have shape \(B, ..., d\)"),
        ({"start": ()}, "at least one array"),
        ({"group": "se3"}, r"\(B, ..., 7\) for 'se3'.* got \(3, 2\)"),
        ({"group": "SE3"}, "`group` must be None or 'so3'"),
        ({"start": (START, START), "group": (None,)}, "each of the 2 starts"),
        ({"data": (np.zeros((4, 2)),)}, r"`data\[0\]` must have the 3 problems"),
        ({"data": (2.0,)}, "close over a shared array"),
        ({"bounds": (0, 1, 2)}, r"a pair \(lower, upper\)"),
        ({"bounds": ([0, 2], [1, 1])}, "lower bound .* above its upper"),
        ({"bounds": (np.zeros(3), None)}, r"`bounds\[0\]` must broadcast"),
        ({"start": POSES, "group": "se3", "bounds": (0, 1)}, "for plain numbers"),
        (
            {"start": (POSES, START), "group": ("se3", None), "bounds": ((0, 0), None)},
            r"`bounds\[0\]\[0\]` must be None",
        ),
        ({"loss": "truncated"}, "`loss` must be None or 'huber' or 'cauchy'"),
        ({"loss_scale": 0}, "`loss_scale` must be a positive number"),
        ({"max_iterations": -1}, "`max_iterations` must be"),
        ({"tolerance": np.nan}, "`tolerance` must be"),
        ({"residual": lambda x: x[None, None]}, r"\(M,\) or \(M, k\).*\(1, 1, 2\)"),
        ({"residual": lambda x: (x, x)}, "must return one array, got a tuple"),
        ({"residual": START}, "`residual` must be a function"),
    ],
)
def test_errors_name_their_cause(both, changes, message):
    with pytest.raises((TypeError, ValueError), match=f"fit: .*{message}"):
        both.q.fit(**{"residual": lambda x: x, "start": START} | changes)


def test_errors_of_pnp(both):
    points, pixels = np.zeros((2, 5, 3)), np.zeros((2, 5, 2))
    with pytest.raises(ValueError, match=r"pnp: `pixels` must have shape .* N = 5"):
        both.q.pnp(points, pixels[:, :4])
    with pytest.raises(ValueError, match=r"pnp: the batch shapes must broadcast"):
        both.q.pnp(points, pixels, np.ones((3, 5)))
    with pytest.raises(ValueError, match=r"pnp: `start` must have shape \(..., 7\)"):
        both.q.pnp(points, pixels, start=np.ones(4))


def test_bounds_for_several_unknowns(qt):
    def residual(q, a, b):
        return (
            qt.rotate(q, [[1, 0, 0], [0, 1, 0]]) * a
            - b.new_tensor([[0, 2, 0], [-2, 0, 0]])
            + (b - 5) ** 3
        )

    start = POSES[:, :4], np.ones((3, 1)), np.ones((3, 1))
    bounds = (None, None, 5), (None, [[1], [1.5], [3]], 5)
    found = qt.fit(residual, start, group=("so3", None, None), bounds=bounds)
    assert found.converged.all()
    close(found.values[1:], ([[1], [1.5], [2]], [[5]] * 3), 1e-9)
