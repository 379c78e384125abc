import pytest

from quatjax import io

from assertions import close
from layouts import POSES, TIMES, XYZW, csv, rows


@pytest.mark.parametrize("row", range(3))
def test_semicolons_in_a_label_between_commas(row, tmp_path):
    lines = csv("{s} " + XYZW + " ok", "t,x,y,z,qx,qy,qz,qw,status").splitlines()
    lines[1 + row] += "&nbsp; lost; found"
    (path := tmp_path / "run.csv").write_text("\n".join(lines), "utf-8")
    close(tuple(io.read_trajectory(path)), (TIMES, POSES))


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", '"#VALUE!"'])
@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("row", range(3))
def test_a_spreadsheet_error_is_no_comment(cell, separator, row, tmp_path):
    text = rows("{s} " + XYZW, separator=separator).replace(str(TIMES[row]), cell)
    (path := tmp_path / "run.csv").write_text(text, "utf-8")
    with pytest.raises(io.FormatError, match=f":{row + 1}: field 1 must be a finite"):
        io.read_trajectory(path)


@pytest.mark.parametrize(("label", "separator"), [("Cam # 1.jpg", ","), ("img#1.png", " ")])
@pytest.mark.parametrize("row", range(3))
def test_a_hash_in_a_label_cuts_no_row(label, separator, row, read):
    text = rows("x{k} {s} " + XYZW, separator=separator).replace(f"x{row}", label)
    found = read(text.replace("\n", " # a remark\n"), columns="_ t x y z qx qy qz qw")
    close(tuple(found), (TIMES, POSES), 1e-15)
