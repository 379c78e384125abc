"""Small files of each format, and the forms in which people have them."""

import gzip

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import quatjax as qj

UPPER = " ".join(map(str, range(1, 22)))
G2O = f"""VERTEX_SE3:QUAT 9 1.5 2 3 0 0 0.6 0.8
VERTEX_SE3:QUAT 8646911284551352321 4 5 6 1 0 0 0
FIX 9
EDGE_SE3:QUAT 8646911284551352321 9 1 2 3 0 0.8 0 0.6 {UPPER}
"""
TUM = """1305031098.25 1 2 3 0 0 0.6 0.8
1305031098.25 4 5 6 1 0 0 0
1305031099.5 1 2 3 0 0 0.6 0.8
"""
EUROC = "".join(
    f"{stamp} {pose} 7 7 7\n"
    for stamp, pose in zip(
        (1305031098250000000, 1305031098250000000, 1305031099500000000),
        ("1 2 3 0.8 0 0 0.6", "4 5 6 0 1 0 0", "1 2 3 0.8 0 0 0.6"),
        strict=True,
    )
)
_TURNED = "0.28 -0.96 0 1 0.96 0.28 0 2 0 0 1 3\n"
KITTI = _TURNED + "1 0 0 4 0 -1 0 5 0 0 -1 6\n" + _TURNED
POSES = np.array(
    [[0.8, 0, 0, 0.6, 1, 2, 3], [0, 1, 0, 0, 4, 5, 6], [0.8, 0, 0, 0.6, 1, 2, 3]]
)
EUROC_HEADER = "#timestamp [ns], x, y, z, q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []\n"
COLMAP = """# Image list with two lines of data per image:
#   IMAGE_ID, QW, QX, QY, QZ, TX, TY, TZ, CAMERA_ID, NAME
#   POINTS2D[] as (X, Y, POINT3D_ID)
1 0.8 0 0 0.6 1 2 3 1 a_jpg
10.5 20.5 -1 30.25 40.5 7
12 1 0 0 0 4 5 6 2 b_jpg

3 0 1 0 0 1 2 3 1 0003
10.5 20.5 -1
"""
TORO = "VERTEX2 0 0 0 0\nVERTEX2 1 1 0 0.5\nEDGE2 0 1 1 0 0.5 10 1 20 30 2 3\n"
REDWOOD = "0 0 1\n0 -1 0 1\n1 0 0 2\n0 0 1 3\n0 0 0 1\n" * 2
FORMS = {
    "clean": str.encode,
    "crlf": lambda s: s.replace("\n", "\r\n").encode(),
    "cr": lambda s: s.replace("\n", "\r").encode(),
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.encode("utf-16"),
    "utf-16, big-endian": lambda s: ("\ufeff" + s).encode("utf-16-be"),
    "code page": lambda s: ("# Größe … 5°\n" + s).encode("cp1252"),
    "tabs": lambda s: s.replace(" ", "\t").encode(),
    "commas": lambda s: s.replace(" ", ",").replace("\n", ",\n").encode(),
    "commas and spaces": lambda s: s.replace(" ", " , ").encode(),
    "decimal commas": lambda s: s.replace(" ", ";").replace(".", ",").encode(),
    "spaces and blank lines": lambda s: (
        s.replace(" ", "   ").replace("\n", " \n\n ").encode()
    ),
    "comments": lambda s: s.replace("\n", " # a, b\n% c\n// d\n").encode(),
    "title": lambda s: ("Run 3, October 2024\n" + s).encode(),
    "no last newline": lambda s: s.rstrip().encode(),
    "exponents": lambda s: s.replace("0.6", "6E-01").replace(" 9 ", " +9.0e0 ").encode(),
    "gzip": lambda s: gzip.compress(s.encode("utf-16")),
}


def numbers(*shape):
    return arrays(float, shape, elements=st.floats(-1e100, 1e100))


poses = st.tuples(st.integers(0, 2**32), numbers(4, 3)).map(
    lambda drawn: np.c_[
        qj.normalize(np.random.default_rng(drawn[0]).normal(size=(4, 4))), drawn[1]
    ]
)
