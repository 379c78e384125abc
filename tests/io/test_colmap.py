import bz2
import gzip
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


NAMES = [
    *("my dir/img #1, final;.jpg", "1 2 3", "Größe − 5.png", "1,5.jpg", "50%.png"),
    *("Cam # 1.jpg", "Cam # 1", "take #", "# 1.jpg", "a.jpg # 2.JPG", "% a // b.png"),
    *('"a" b.jpg', 'disk 5"', "a,  b; c.jpg"),
]


@pytest.mark.parametrize("separator", [" ", "\t", ",", "; "])
@pytest.mark.parametrize("name", NAMES)
def test_a_name_runs_to_the_end_of_its_line(read, name, separator):
    text = COLMAP.replace(" ", separator).replace("a_jpg", name).replace("b_jpg", name)
    check(read(text, io.read_colmap), [name, name, "0003"])


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("b.jpg,", "b.jpg"),
        ("b.PNG ;;", "b.PNG"),
        ("Cam # 1.jpg # blurred", "Cam # 1.jpg"),
        ('"b.jpg # ""2""," # blurred', 'b.jpg # "2",'),
        ("b,", "b,"),
    ],
)
def test_only_an_extension_or_a_quote_ends_a_name_early(read, written, name):
    check(read(COLMAP.replace("b_jpg", written), io.read_colmap), ["a_jpg", name, "0003"])


def test_a_comma_after_every_line_is_in_no_name(read):
    check(read(COLMAP.replace("\n", ",\n"), io.read_colmap))


@pytest.mark.parametrize("gap", ["\n", "\n\n"])
@pytest.mark.parametrize(
    "points",
    ["TODO", "[]", "nan nan -1", "1.5 2.5 -1 3.5", "(1, 2, -1) ...", "10 20 7 " * 4],
)
def test_points_may_be_anything(read, points, gap):
    images = [x for x in COLMAP.splitlines()[3:] if x and not x.startswith("10.5")]
    check(read("".join(f"{x}{gap}{points}\n" for x in images), io.read_colmap))


@pytest.mark.parametrize("points", ["0", "0 0 -1 " * 4, "10 20 7 " * 3 + "10", "3 points"])
def test_points_that_start_as_an_image_does(read, points):
    check(read(COLMAP.replace("10.5 20.5 -1 30.25 40.5 7", points), io.read_colmap))


def test_a_quaternion_of_another_length_is_no_line_of_points(read):
    images = read(f"{FIRST}a.jpg\n2 8 0 0 6 1 2 3 1 b.jpg", io.read_colmap)
    close(images.poses, [POSES[0]] * 2)


def test_a_name_in_a_legacy_code_page(file):
    assert io.read_colmap(file(f"{FIRST}Größe.jpg".encode("cp1252"))).names == ["Größe.jpg"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{FIRST}a\n2 nan 0 0 0 1 2 3 1 b", ":2: this is neither an image"),
        (f"{FIRST}a\n2{FIRST}b\n3 0.8", ":3: this is neither an image"),
        (f"{FIRST}a\n\n2 0 1 0 0 1 2 3 1", ":3: .*needs 10 fields, got 9"),
        ("1 0.5 2 3 200 90 10 0.7 1 0 2 0", ":1: this row of numbers is no image"),
        (f"{FIRST}a\n\n2 0.8 0", ":3: .*needs 10 fields, got 3"),
        (f"{FIRST}a\n{FIRST}", ":2: .*needs 10 fields, got 9"),
        (f"{FIRST}a\n\n{FIRST}b", ":3: image 1 is defined twice"),
        ("1 0 0 0 0 1 2 3 1 a", ":1: the quaternion is zero"),
        ("1 1 0 0 0 nan 2 3 1 a", ":1: field 6 must be a finite"),
        ("1 1 0 0 0 1 2 3 1.5 a", ":1: a camera's id"),
        (FIRST + "a" * 70_000, ":1: a line is past the limit of 65,536"),
        ("# Number of images: 0\n", ":1: the file is empty"),
    ],
    ids=range(12),
)
def test_errors_name_the_line(read, text, message):
    with pytest.raises(io.FormatError, match=message):
        read(text, io.read_colmap)


def test_a_models_folder_and_a_binary_model(tmp_path):
    (tmp_path / "images.bin").write_bytes((3).to_bytes(8, "little") + bytes(range(99)))
    for path in (tmp_path, tmp_path / "images.bin"):
        with pytest.raises(io.FormatError, match=r"images.bin:\d+: .*pycolmap"):
            io.read_colmap(path)


@pytest.mark.parametrize(
    ("name", "other", "compress"),
    [
        ("images.txt", "images.bin", bytes),
        ("images.txt.gz", "images.bin", gzip.compress),
        ("images.txt.bz2", "images.bin.gz", bz2.compress),
        ("images.txt", "images.txt.gz", bytes),
    ],
)
def test_a_folder_of_two_models_is_refused(tmp_path, name, other, compress):
    (tmp_path / name).write_bytes(compress(COLMAP.encode()))
    check(io.read_colmap(tmp_path))
    (tmp_path / other).write_bytes(bytes(8))
    with pytest.raises(io.FormatError, match=f"holds {name} and {other}, which may differ"):
        io.read_colmap(tmp_path)
    check(io.read_colmap(tmp_path / name))
