"""The BAL format."""

import bz2

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj

from assertions import close, same_rotation, units, wxyz

NUMBERS = [
    "0.1",
    "-0.2",
    "0.3",
    "1",
    "2",
    "3",
    "500",
    "-1e-7",
    "2e-13",
    "0",
    "0",
    "0",
    "4",
    "5",
    "6",
    "400",
    "0",
    "0",
    "7",
    "8",
    "-9",
]
TEXT = "2 1 2\n0 0     -3.5e+02 2.6e+02\n1 0 1.5 -2\n" + "\n".join(NUMBERS) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        bz2.compress(TEXT.encode()),
        ("A title\n# and a comment\n" + TEXT).replace("\n", "\r\n\r\n").encode("utf-16"),
        TEXT.replace("7\n8\n-9\n", "7 8 -9").replace("1 0 1.5 -2", "1;0;1,5;-2"),
    ],
    ids=["plain", "bzip2", "windows", "spreadsheet"],
)
def test_fields(file, content):
    cameras, *rest = qj.io.read_bal(file(content))
    turns = wxyz(Rotation.from_rotvec([[0.1, -0.2, 0.3], [0, 0, 0]]))
    close(cameras, np.c_[turns, [[1, 2, 3], [4, 5, 6]]], 1e-15)
    wanted = (
        [[500, -1e-7, 2e-13], [400, 0, 0]],
        [[7, 8, -9]],
        [[0, 0], [1, 0]],
        [[-350, 260], [1.5, -2]],
    )
    close(tuple(rest), wanted, 0)
    assert rest[2].dtype == np.int64


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "1: the file is empty"),
        (TEXT.replace("2 1 2", "2 1"), "1: the first row .* needs 3 fields"),
        (TEXT.replace("2 1 2", "2 -1 2"), "1: a count must be from 0 up"),
        (TEXT.replace("2 1 2", "2 1 1"), "3: .* one number, or triples, got 4"),
        (TEXT.replace("2 1 2", "2 1 99999999999"), "4: an observation .* needs 4 fields"),
        (TEXT.replace("2 1 2", "2 99999999999 2"), "24: the file ends early"),
        (TEXT.replace("1 0 1.5", "1 1 1.5"), "3: there is no point 1"),
        (TEXT.replace("1 0 1.5", "0.5 0 1.5"), "3: a row number must be"),
        (TEXT.replace("500", "nan"), "10: .* finite number"),
        (TEXT + "1\n", "25: there are more numbers"),
    ],
    ids=lambda x: "",
)
def test_errors_name_the_line(file, content, message):
    with pytest.raises(qj.io.FormatError, match=f"data.txt:{message}"):
        qj.io.read_bal(file(content))


@pytest.mark.parametrize(("name", "count"), [("a.txt", 30_000), ("a.bz2", 5), ("a.gz", 0)])
def test_round_trip(tmp_path, rng, name, count):
    cameras = np.c_[units(rng, 3, 4), rng.normal(size=(3, 3))]
    arrays = rng.normal(size=(3, 3)), rng.normal(size=(count, 3))
    rows = rng.integers([3, max(count, 1)], size=(count, 2))
    bundle = qj.io.Bundle(cameras, *arrays, rows, rng.normal(size=(count, 2)))
    qj.io.write_bal(tmp_path / name, bundle)
    found = qj.io.read_bal(tmp_path / name)
    same_rotation(found.cameras[:, :4], cameras[:, :4], 1e-15)
    close((found.cameras[:, 4:], *found[1:]), (cameras[:, 4:], *bundle[1:]), 0)
    assert (tmp_path / name).read_bytes().startswith(b"BZh") == name.endswith(".bz2")


def test_a_bundle_that_could_not_be_read_is_not_written(tmp_path, file):
    bundle = qj.io.read_bal(file(TEXT))
    for field in bundle._fields:
        wrong = getattr(bundle, field) * (2 if field == "observations" else np.nan)
        with pytest.raises(ValueError, match=f"io.write_bal: `{field}`"):
            qj.io.write_bal(tmp_path / "data.txt", bundle._replace(**{field: wrong}))
    assert (tmp_path / "data.txt").read_text("utf-8") == TEXT


@pytest.mark.parametrize("form", ["{}", '"{}"', "{} # f"])
def test_a_decimal_comma_alone_on_its_line(file, form):
    numbers = [form.format(x.replace(".", ",")) for x in NUMBERS]
    text = "2 1 2\n0 0 -3,5e+02 2,6e+02\n1 0 1,5 -2\n" + "\n".join(numbers)
    close(tuple(qj.io.read_bal(file(text))), tuple(qj.io.read_bal(file(TEXT))), 0)


@pytest.mark.parametrize("line", ["1 500", "1,500"])
def test_two_numbers_or_thousands_are_no_decimal(file, line):
    with pytest.raises(qj.io.FormatError, match=":10: "):
        qj.io.read_bal(file(TEXT.replace("500", line)))
