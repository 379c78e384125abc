"""Files as people have them, and files that are broken."""

import contextlib
import dataclasses
import gzip
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import quatjax as qj
from quatjax import io
from quatjax.io import _text

from assertions import close, same_rotation
from pose_graph import made_up_graph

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
TUM_HEADER = "# timestamp tx ty tz qx qy qz qw\n"

FORMS = {
    "clean": str.encode,
    "crlf": lambda s: s.replace("\n", "\r\n").encode(),
    "cr": lambda s: s.replace("\n", "\r").encode(),
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.encode("utf-16"),
    "utf-16 without a mark": lambda s: s.encode("utf-16-be"),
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


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "data.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("form", FORMS)
def test_g2o_in_every_form(form, file):
    graph = io.read_g2o(file(FORMS[form](G2O)))
    assert graph.ids.tolist() == [9, 8646911284551352321]
    assert graph.edges.tolist() == [[1, 0]]
    assert graph.fixed.tolist() == [True, False]
    close(graph.poses, [[0.8, 0, 0, 0.6, 1.5, 2, 3], POSES[1]], 0)
    close(graph.measurements, [[0.6, 0, 0.8, 0, 1, 2, 3]], 0)
    close(graph.information[0, 1], [2, 7, 8, 9, 10, 11], 0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("text", [TUM, EUROC, KITTI], ids=["tum", "euroc", "kitti"])
def test_trajectories_in_every_form(text, form, file):
    times, poses = io.read_trajectory(file(FORMS[form](text)))
    close(poses, POSES, 1e-15)
    assert (
        times is None
        if text == KITTI
        else times.tolist() == [1305031098.25, 1305031098.25, 1305031099.5]
    )


def test_real_stamps_that_do_not_increase_are_kept(data):
    times, _ = io.read_trajectory(data / "trajectories" / "V102.txt")
    assert (len(times), (np.diff(times) <= 0).sum()) == (807, 4)


def test_rounded_rotations_are_made_exact(file):
    for text in ("0.0 0 0 0 0 0 0.7071 0.7071", "0 -1.0001 0 0 0.9999 0 0 0 0 0 1 0"):
        same_rotation(
            io.read_trajectory(file(text)).poses[0, :4], np.sqrt([0.5, 0, 0, 0.5]), 1e-15
        )


def test_planar_graph_without_vertices_solves_in_the_plane(file):
    sides = [(10, 30), (30, 20), (20, 40), (40, 10)]
    graph = io.read_g2o(
        file("".join(f"EDGE_SE2 {i} {j} 1 0 1.5 4 0.5 0.1 5 0.2 6\n" for i, j in sides))
    )
    assert graph.ids[graph.edges].tolist() == [list(side) for side in sides]
    close(
        graph.information[0][np.ix_([0, 1, 5], [0, 1, 5])],
        [[4, 0.5, 0.1], [0.5, 5, 0.2], [0.1, 0.2, 6]],
        0,
    )
    close(qj.to_rotvec(graph.measurements[0, :4]), [0, 0, 1.5])
    solution = qj.posegraph.solve(graph)
    assert solution.converged
    close(solution.poses[:, [1, 2, 6]], 0)
    close(solution.poses[1, 4:], [1, 1, 0], 0.1)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", 1, "empty"),
        ("# only a comment\n", 1, "empty"),
        (G2O.replace(" 21", ""), 4, "needs 31 fields, got 30"),
        (G2O.replace("1.5", "nan"), 1, "field 3 must be a finite number, got 'nan'"),
        (G2O.replace("1.5", "1_5"), 1, "finite number"),
        (G2O.replace("1.5", "1e999"), 1, "finite number"),
        (G2O.replace("6 1 0", "6 0 0"), 2, "quaternion is zero"),
        (G2O.replace("321 9", "321 7"), 4, "no vertex 7"),
        (G2O.replace("FIX 9", "FIX 9 3"), 3, "no vertex 3"),
        (G2O.replace("FIX 9", "FIX 9.5"), 3, "64-bit"),
        (G2O.replace("FIX 9", f"FIX {2**63}"), 3, "64-bit"),
        (G2O + "VERTEX_SE2 9 0 0 0", 5, "vertex 9 is defined twice"),
        (G2O + "the end", 5, "'the' is not supported"),
        ("VERTEX_XY 1 2\n" + G2O, 1, "'VERTEX_XY' is not supported"),
        (G2O[1:], 1, "not supported"),
        (G2O.replace(" ", ",").replace("1.5", ""), 1, "finite number, got ''"),
        (G2O + "\0", 5, "binary"),
        (gzip.compress(G2O.encode(), mtime=0)[:-9], 1, "gzip"),
        pytest.param(G2O + "#" * 70_000 + "\n", 5, "limit of 65,536", id="long line"),
    ],
)
def test_broken_graphs(text, line, cause, file):
    with pytest.raises(io.FormatError, match=rf"data\.txt:{line}: .*{cause}"):
        io.read_g2o(file(text))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (TUM + "1 2 3", 4, "needs 8 fields, got 3"),
        ("1 2 3\n" + TUM, 1, "got 3"),
        ("x" + TUM, 1, "finite number"),
        (TUM + "5 1 2 3 0 0 0 0", 4, "quaternion is zero"),
        (KITTI + "-1 0 0 0 0 1 0 0 0 0 1 0", 4, "not a rotation"),
        (EUROC_HEADER + TUM, 2, "not in the unit that the header names.*format="),
        (EUROC.replace(" ", ",").replace(".", ","), 1, "separator in a number"),
        (
            EUROC_HEADER + '"1,305,031,098,250,000,000",1,2,3,1,0,0,0',
            2,
            "separator in a number",
        ),
        ("1305031098250000 1 2 3 0 0 0 1", 1, "unit .* is unclear"),
    ],
)
def test_broken_or_ambiguous_trajectories(text, line, cause, file):
    with pytest.raises(io.FormatError, match=rf"data\.txt:{line}: .*{cause}"):
        io.read_trajectory(file(text))


def test_a_format_overrules_the_evidence(file):
    close(io.read_trajectory(file(EUROC.replace(" 7", "")), "euroc").poses, POSES, 0)
    close(io.read_trajectory(file(EUROC_HEADER + TUM), "tum").poses, POSES, 0)


def test_limits_hold_after_decompression(file, monkeypatch):
    with pytest.raises(io.FormatError, match="10,000,000 lines"):
        io.read_g2o(file(gzip.compress(b"\n" * (1 << 24), 1) * 100))
    with pytest.raises(io.FormatError, match="65,536 characters"):
        io.read_g2o(file(gzip.compress(b"1" * (1 << 24), 1) * 100))
    monkeypatch.setattr(_text, "MOST_BYTES", 1 << 21)
    for content in (b"# comment\n" * 300_000, gzip.compress(b"# comment\n" * 300_000)):
        with pytest.raises(io.FormatError, match="2 MiB"):
            io.read_trajectory(file(content))


def test_a_failed_write_leaves_the_old_file(file, monkeypatch):
    path = file(G2O)
    graph = io.read_g2o(path)
    with pytest.raises(ValueError, match="`poses` must be finite"):
        io.write_g2o(path, dataclasses.replace(graph, poses=graph.poses * np.nan))
    with pytest.raises(ValueError, match="need `times`"):
        io.write_trajectory(path, io.Trajectory(None, POSES))

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*data\.txt"):
        io.write_g2o(path, graph)
    assert path.read_text() == G2O
    assert list(path.parent.iterdir()) == [path]


def numbers(*shape):
    return arrays(float, shape, elements=st.floats(-1e100, 1e100))


poses = st.tuples(st.integers(0, 2**32), numbers(4, 3)).map(
    lambda drawn: np.c_[
        qj.normalize(np.random.default_rng(drawn[0]).normal(size=(4, 4))), drawn[1]
    ]
)


@given(
    st.builds(
        qj.posegraph.PoseGraph,
        arrays(np.int64, 4, unique=True),
        poses,
        arrays(np.int64, (4, 2), elements=st.integers(0, 3)),
        poses,
        numbers(4, 6, 6).map(lambda m: m + m.mT),
        arrays(bool, 4),
    ),
    st.sampled_from(["graph.g2o", "graph.g2o.gz"]),
)
def test_graphs_read_back_equal(tmp_path, graph, name):
    io.write_g2o(tmp_path / name, graph)
    for field, value in vars(io.read_g2o(tmp_path / name)).items():
        np.testing.assert_array_equal(value, getattr(graph, field), strict=True)


@given(
    poses,
    st.sampled_from([0, 12.5, 1403715524.922140001]),
    arrays(int, 4, elements=st.integers(0, 10**6)),
    st.sampled_from(["tum", "euroc", "kitti"]),
)
def test_trajectories_read_back(tmp_path, poses, start, ticks, form):
    times = start + ticks * 1.234567e-3
    io.write_trajectory(tmp_path / "run.txt", io.Trajectory(times, poses), form)
    found = io.read_trajectory(tmp_path / "run.txt")
    close(found.poses[:, 4:], poses[:, 4:], 0)
    same_rotation(found.poses[:, :4], poses[:, :4], 2e-15 if form == "kitti" else 0)
    if form != "kitti":
        close(found.times, times, 1e-9)


damage = st.sampled_from(
    [b"", b"\n", b",", b";", b"#", b"e999", b"-", b"9" * 5000, b"e-99999999999999999999"]
)


@settings(max_examples=600)
@given(
    st.sampled_from([G2O, TUM, EUROC_HEADER + EUROC, KITTI]),
    st.sampled_from(list(FORMS)),
    st.lists(
        st.tuples(st.integers(0, 300), st.integers(0, 9), damage | st.binary(max_size=4)),
        max_size=4,
    ),
)
def test_mangled_files_raise_only_format_errors(file, text, form, edits):
    content = FORMS[form](text)
    for start, length, inserted in edits:
        content = content[:start] + inserted + content[start + length :]
    for read in (io.read_g2o, io.read_trajectory):
        with contextlib.suppress(io.FormatError):
            close(np.linalg.norm(read(file(content)).poses[:, :4], axis=1), 1, 1e-14)


def test_gtsam_computes_the_same_cost_from_our_file(tmp_path, rng):
    gtsam = pytest.importorskip("gtsam")
    graph, _ = made_up_graph(laps=3, per_lap=6, noise=0.1)
    roots = rng.normal(size=graph.information.shape)
    graph = dataclasses.replace(graph, information=roots @ roots.mT)
    io.write_g2o(tmp_path / "graph.g2o", graph)
    factors, values = gtsam.readG2o(str(tmp_path / "graph.g2o"), True)
    assert factors.error(values) == pytest.approx(
        float(qj.posegraph.cost(graph)), rel=1e-10
    )
