import numpy as np
import pytest

from quatjax import io

from assertions import close
from files import FORMS

TURNED = "0 -1 0 1\n1 0 0 2\n0 0 1 3\n0 0 0 1\n"
SKEW = "0.28 -0.96 0 1.5\n0.96 0.28 0 2\n0 0 1 3\n0 0 0 1\n"
POSES = [[0.5**0.5, 0, 0, 0.5**0.5, 1, 2, 3], [0.8, 0, 0, 0.6, 1.5, 2, 3]]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("text", [TURNED + SKEW, f"0 0 1\n{TURNED}1 1 2\n{SKEW}"])
def test_four_lines_each(file, text, form):
    times, poses = io.read_trajectory(file(FORMS[form](text)))
    assert times is None
    close(poses, POSES)


def test_matrices_may_straddle_blocks(read):
    poses = read(f"7 7 8\n{TURNED}8 8 9\n{SKEW}" * 30_000, format="kitti").poses
    close(poses, np.tile(POSES, (30_000, 1)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TURNED + SKEW[:-8], ":7: the file ends early.*got 3"),
        (TURNED + SKEW.replace(" 2\n", "\n"), ":6: .*needs 4 fields, got 3"),
        (f"0 0 1\n{TURNED}{SKEW}", ":6: .*heading.*needs 3 fields, got 4"),
        (f"0 0 1\n{TURNED}0 0 1.5\n{SKEW}", ":6: .*heading must be .*integer"),
        (TURNED + "-inf -inf -inf -inf\n" * 4, ":5: field 1 must be a finite"),
        (TURNED + "0 1 0 0\n-1 0 0 0\n0 0 1 0\n1 2 3 1\n", ":8: .*transposed"),
        (TURNED + TURNED.replace("-1", "1"), ":5: .*not a rotation"),
    ],
)
def test_errors_name_the_line(read, text, message):
    with pytest.raises(io.FormatError, match=message):
        read(text)


def test_options_for_rows_are_refused(read):
    for options in ({"format": "tum"}, {"columns": "x y z qx qy qz qw"}):
        with pytest.raises(io.FormatError, match="leave out format= and columns="):
            read(TURNED, **options)
