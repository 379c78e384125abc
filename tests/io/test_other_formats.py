import pytest

from quatjax import io

from files import COLMAP, G2O


@pytest.mark.parametrize(
    ("text", "reader"),
    [
        (COLMAP, "read_colmap"),
        (COLMAP.replace("10.5 20.5 -1", "10.5 20.5 -1 " * 9000), "read_colmap"),
        (G2O, "read_g2o"),
        ("EDGE2 0 1 1 0 0.5 10 1 20 30 2 3", "read_g2o"),
        ("1 1 1\n0 0 5 6\n0 0 0 0 0 0 500 0 0\n1 2 -9", "read_bal"),
    ],
    ids=range(5),
)
def test_the_error_names_a_reader_that_reads_it(read, text, reader):
    with pytest.raises(io.FormatError, match=f"no trajectory: read it with io.{reader}$"):
        read(text)
    assert read(text, getattr(io, reader))


@pytest.mark.parametrize(
    "text", ["1 2 3\n4 5 6", "1 2 3 4 5 6", "1.5 4 5 6 0.1 0.2 0.3", "a 1 2 3 4 5 b c"]
)
def test_columns_are_not_advised_for_rows_that_hold_no_pose(read, text):
    with pytest.raises(io.FormatError) as caught:
        read(text)
    assert "columns=" not in str(caught.value)
