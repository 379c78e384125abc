import numpy as np
import pytest

from quatjax import io
from quatjax.io import _text

from assertions import close
from layouts import POSES, TIMED, TIMES, XYZW, rows


@pytest.mark.parametrize("name", ["ORB-SLAM3", "VINS", "OpenVINS", "rostopic"])
def test_long_files_keep_their_rows_and_line_numbers(name, read, monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK", 1000)
    *header, a, b, c = TIMED[name].splitlines()
    lines = header + [a, b, "", c] * 100
    lines.insert(150, "# a remark")
    close(tuple(read("\r\n".join(lines))), (TIMES * 100, np.tile(POSES, (100, 1))), 1e-15)
    for bad, cause in [
        (a.replace("0.8", "nan"), "finite number, got 'nan'"),
        (a.replace("0.8", "0").replace("0.6", "0"), "quaternion is zero"),
        (a[:25], "fields, got"),
    ]:
        with pytest.raises(io.FormatError, match=f"data.txt:301: .*{cause}"):
            read("\n".join([*lines[:300], bad, *lines[300:]]))


@pytest.mark.parametrize("extra", ["", " 0.5 7"])
def test_any_row_may_have_text_after_its_pose(read, extra):
    first, second, third = rows("{s} " + XYZW).splitlines()
    found = read(f"{first}{extra}\n{second} lost\n{third}{extra} seen 2 times")
    close(tuple(found), (TIMES, POSES), 1e-15)


def test_a_stamp_with_an_endless_exponent(read):
    close(read(f"1e-{'9' * 400} 1 2 3 0 0 0 1", format="euroc").times, [0], 0)
