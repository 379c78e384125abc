import pytest

from quatjax import io

from assertions import close
from files import COLMAP, FORMS, G2O, KITTI, TUM

READERS = ["read_trajectory", "read_colmap", "read_g2o", "read_bal"]
HEADER = "".join(COLMAP.splitlines(keepends=True)[:3])
# With these translations, fields 5 to 8 are a unit quaternion too.
IMAGES = ["1 0.8 0.6 0 0 0 0 1 1 {}", "2 0.6 0 0.8 0 0 1 0 1 {}"]
BESIDE_THE_IMAGES = {
    "frames": "1 1 0.8 0 0 0.6 0 0.8 3 1 CAMERA 1 1\n",
    "cameras": "1 SIMPLE_RADIAL 1024 768 1280 512 384 0.05\n",
    "rigs": "1 2 CAMERA 1 CAMERA 2 1 1 0 0 0 1 2 3\n",
    "points3D": "# POINT3D_ID, X, Y, Z, R, G, B, ERROR, TRACK[]\n1 1 0 0 0 0 0 1 1 0 2 0\n",
}


@pytest.mark.parametrize(
    ("text", "reader"),
    [
        (COLMAP, "read_colmap"),
        (COLMAP.replace("10.5 20.5 -1", "10.5 20.5 -1 " * 9000), "read_colmap"),
        (G2O, "read_g2o"),
        ("EDGE2 0 1 1 0 0.5 10 1 20 30 2 3", "read_g2o"),
        ("1 1 1\n0 0 5 6\n0 0 0 0 0 0 500 0 0\n1 2 -9", "read_bal"),
        (TUM, "read_trajectory"),
        (KITTI, "read_trajectory"),
    ],
    ids=range(7),
)
def test_the_error_names_a_reader_that_reads_it(read, text, reader):
    for other in set(READERS) - {reader}:
        with pytest.raises(io.FormatError, match=f"read it with io.{reader}$"):
            read(text, getattr(io, other))
    assert read(text, getattr(io, reader))


@pytest.mark.parametrize("header", ["", HEADER, "id qw qx qy qz tx ty tz camera name\n"])
@pytest.mark.parametrize("points", ["", "\n", "\n1.5 2.5 -1", "\nTODO"])
def test_colmaps_images_are_no_trajectory(read, header, points):
    for name in ("a.jpg", "0003", "Cam # 1.jpg", "# 1"):
        text = header + "".join(f"{x.format(name)}{points}\n" for x in IMAGES)
        for format in (None, "tum", "euroc", "kitti"):
            with pytest.raises(io.FormatError, match=r"read it with io\.read_colmap$"):
                read(text, format=format)


@pytest.mark.parametrize("form", FORMS)
def test_nor_are_they_in_another_form(file, form):
    text = "".join(f"{x.format('a_jpg')}\n\n" for x in IMAGES)
    for header in ("", HEADER):
        with pytest.raises(io.FormatError, match="read_colmap"):
            io.read_trajectory(file(FORMS[form](header + text)))


def test_nor_is_their_folder(tmp_path):
    (tmp_path / "images.txt").write_text(COLMAP, "utf-8")
    with pytest.raises(io.FormatError, match="read_colmap"):
        io.read_trajectory(tmp_path)


def test_rows_like_images_are_read_if_columns_or_a_header_say_so(read):
    text = "".join(f"{x.format('a.jpg')}\n\n" for x in IMAGES)
    wanted = [1, 2], [[0.8, 0.6, 0, 0, 0, 0, 1], [0.6, 0, 0.8, 0, 0, 1, 0]]
    close(tuple(read(HEADER + text, columns="t qw qx qy qz x y z")), wanted)
    close(tuple(read("time qw qx qy qz x y z count image\n" + text)), wanted)


def test_a_trajectory_that_starts_like_images_is_read(read):
    at_rest = "".join(f"{k} 0 0 0 1 0 0 0 1 ok\n" for k in range(50))
    moved = "50 2 0 0 1 0 0 0 1 ok\n51 3 0 0 1 0 0 0 1 ok"
    close(read(at_rest + moved, format="euroc").poses[-1], [1, 0, 0, 0, 3, 0, 0])


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("name", BESIDE_THE_IMAGES)
def test_colmaps_other_files_are_named(read, name, reader):
    with pytest.raises(io.FormatError, match=f"COLMAP's {name}.txt.*images.txt"):
        read(BESIDE_THE_IMAGES[name], getattr(io, reader))


@pytest.mark.parametrize(
    "text", ["1 2 3\n4 5 6", "1 2 3 4 5 6", "1.5 4 5 6 0.1 0.2 0.3", "a 1 2 3 4 5 b c"]
)
def test_columns_are_not_advised_for_rows_that_hold_no_pose(read, text):
    with pytest.raises(io.FormatError) as caught:
        read(text)
    assert "columns=" not in str(caught.value)
