import pickle

import pytest

from quatjax import io

from assertions import close
from files import COLMAP, FORMS

# The inverses, worked by hand: −Rᵀ t, where R has the cosine 0.28 and the sine 0.96.
POSES = [
    [0.8, 0, 0, -0.6, -2.2, 0.4, -3],
    [1, 0, 0, 0, -4, -5, -6],
    [0, -1, 0, 0, -1, 2, 3],
]
FIRST = "1 0.8 0 0 0.6 1 2 3 1 "


def check(images, names=("a_jpg", "b_jpg", "0003")):
    assert (images.ids.tolist(), images.cameras.tolist()) == ([1, 12, 3], [1, 2, 1])
    assert images.names == list(names)
    close(images.poses, POSES)


@pytest.mark.parametrize("form", FORMS)
def test_forms_that_read_the_same(file, form):
    check(io.read_colmap(file(FORMS[form](COLMAP))))


def test_lines_of_points_may_be_long_or_missing(read):
    check(read(COLMAP.replace("10.5 20.5 -1", "10.5 20.5 -1 " * 100_000), io.read_colmap))
    lines = [x for x in COLMAP.splitlines() if x and not x.startswith("10.5")]
    check(pickle.loads(pickle.dumps(read("\n".join(lines), io.read_colmap))))


@pytest.mark.parametrize(
    "name", ["my dir/img #1, final;.jpg", "1 2 3", "Größe − 5.png", "1,5.jpg", "50%.png"]
)
def test_a_name_runs_to_the_end_of_its_line(read, name):
    images = read(COLMAP.replace("b_jpg", name), io.read_colmap)
    check(images, ["a_jpg", name, "0003"])


def test_a_name_in_a_legacy_code_page(file):
    assert io.read_colmap(file(f"{FIRST}Größe.jpg".encode("cp1252"))).names == ["Größe.jpg"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{FIRST}a\n1.5 2.5 -1 3.5", ":2: .*triples.*got 4"),
        (f"{FIRST}a\n\n2 0.8 0", ":3: .*needs 10 fields, got 3"),
        (f"{FIRST}a\n{FIRST}", ":2: .*needs 10 fields, got 9"),
        (f"{FIRST}a\n\n{FIRST}b", ":3: image 1 is defined twice"),
        ("1 0 0 0 0 1 2 3 1 a", ":1: the quaternion is zero"),
        ("1 1 0 0 0 nan 2 3 1 a", ":1: field 6 must be a finite"),
        ("1 1 0 0 0 1 2 3 1.5 a", ":1: a camera's id"),
        (FIRST + "a" * 70_000, ":1: a line is past the limit of 65,536"),
        ("# Number of images: 0\n", ":1: the file is empty"),
    ],
    ids=range(9),
)
def test_errors_name_the_line(read, text, message):
    with pytest.raises(io.FormatError, match=message):
        read(text, io.read_colmap)


def test_a_models_folder_and_a_binary_model(tmp_path):
    (tmp_path / "images.bin").write_bytes((3).to_bytes(8, "little") + bytes(range(99)))
    for path in (tmp_path, tmp_path / "images.bin"):
        with pytest.raises(io.FormatError, match=r"images.bin:\d+: .*pycolmap"):
            io.read_colmap(path)
    (tmp_path / "images.txt").write_text(COLMAP, "utf-8")
    check(io.read_colmap(tmp_path))
