import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import quatjax as qj
from quatjax import io

from assertions import close
from files import FORMS, G2O, POSES, TORO, numbers, poses
from pose_graph import made_up_graph

EYE = " ".join(map(str, np.eye(6, dtype=int)[np.triu_indices(6)]))
TRIANGLE = "".join(
    f"EDGE_SE3:QUAT {edge} 0 0 0 0 1 {EYE}\n"
    for edge in ("0 1 1 0", "1 2 1 0", "0 2 2 0.3")
)


@pytest.mark.parametrize("form", FORMS)
def test_g2o_in_every_form(form, file):
    graph = io.read_g2o(file(FORMS[form](G2O)))
    assert graph.ids.tolist() == [9, 8646911284551352321]
    assert graph.edges.tolist() == [[1, 0]]
    assert graph.fixed.tolist() == [True, False]
    close(graph.poses, [[0.8, 0, 0, 0.6, 1.5, 2, 3], POSES[1]], 0)
    close(graph.measurements, [[0.6, 0, 0.8, 0, 1, 2, 3]], 0)
    close(graph.information[0, 1], [2, 7, 8, 9, 10, 11], 0)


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
        pytest.param(G2O + "#" * 70_000 + "\n", 5, "limit of 65,536", id="long line"),
    ],
)
def test_broken_graphs(text, line, cause, file):
    with pytest.raises(io.FormatError, match=rf"data\.txt:{line}: .*{cause}"):
        io.read_g2o(file(text))


@pytest.mark.filterwarnings("ignore:.*the g2o program needs ids")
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


def test_landmarks_are_skipped_on_request(read):
    text = "PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1\nVERTEX_TRACKXYZ 7 1 2 3\n" + TRIANGLE
    text += "VERTEX_TRACKXYZ 8 1 2 3\nEDGE_SE3_TRACKXYZ 0 7 0 1 2 3 1 0 0 1 0 1\nFIX 7 1\n"
    with pytest.raises(io.FormatError, match=r":1: .*PARAMS_SE3OFFSET.*skip_unknown=True"):
        read(text, io.read_g2o)
    counts = "1 PARAMS_SE3OFFSET, 2 VERTEX_TRACKXYZ, 1 EDGE_SE3_TRACKXYZ"
    with pytest.warns(UserWarning, match=counts) as caught:
        graph = read(text, io.read_g2o, skip_unknown=True)
    assert len(caught) == 1
    assert graph.edges.tolist() == [[0, 1], [1, 2], [0, 2]]
    assert graph.fixed.tolist() == [False, True, False]
    for broken, cause in [
        (TRIANGLE + "1 2 3", "not supported"),
        ("VERTEX_XY 1 2 3", "no poses"),
    ]:
        with pytest.raises(io.FormatError, match=cause):
            read(broken, io.read_g2o, skip_unknown=True)


@pytest.mark.parametrize(("error", "yaw"), [("rotvec", 0.054), ("quaternion", 0.140)])
def test_the_g2o_programs_own_weights(error, yaw, read, tmp_path):
    graph = read(TRIANGLE, io.read_g2o, rotation_error=error)
    with jax.disable_jit():
        solution = qj.posegraph.solve(graph)
    close(qj.to_rotvec(solution.poses[1, :4])[2], yaw, 5e-4)
    io.write_g2o(tmp_path / "out.g2o", graph, rotation_error=error)
    close(io.read_g2o(tmp_path / "out.g2o").information, [np.eye(6)] * 3, 0)


IN_PLANE = np.ix_([0, 1, 5], [0, 1, 5])


@pytest.mark.parametrize("form", FORMS)
def test_toro_has_its_own_order(file, form):
    graph = io.read_g2o(file(FORMS[form](TORO)))
    step = [np.cos(0.25), 0, 0, np.sin(0.25), 1, 0, 0]
    close((graph.poses[1], graph.measurements[0]), (step, step))
    close(graph.information[0][IN_PLANE], [[10, 1, 2], [1, 20, 3], [2, 3, 30]], 0)


def test_g2os_order_under_toros_tag(read):
    diagonal, either = "EDGE2 0 1 1 0 0 4 0 0 5e9 0 6\n", "EDGE2 1 2 1 0 0 9 0 3 4 1 2\n"
    close(read(either, io.read_g2o).information[0][IN_PLANE][1, 1], 3, 0)
    with pytest.warns(UserWarning, match="txt:2: .*only in g2o's order"):
        graph = read(either + diagonal, io.read_g2o)
    close(graph.information[:, 1, 1], [4, 5e9], 0)  # the whole file has one order
    with pytest.raises(io.FormatError, match=r"txt:4: .*line 3 is not valid.*EDGE_SE2"):
        read(TORO.replace("10 1 20 30 2 3", "1 0 1 1 0 0") + diagonal, io.read_g2o)


def test_a_singular_matrix_in_toros_order_keeps_that_order(read):
    graph = read("EDGE2 0 1 1 0 0 9 0 3 3 0 3", io.read_g2o)
    close(graph.information[0][IN_PLANE], [[9, 0, 0], [0, 3, 3], [0, 3, 3]], 0)


def test_toro_beside_g2o_is_still_skipped_on_request(read):
    text = "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\n" + TORO.splitlines()[2]
    assert len(read(text, io.read_g2o).edges) == 1
    with pytest.warns(UserWarning, match="skipped 1 EDGE2"):
        assert not len(read(text, io.read_g2o, skip_unknown=True).edges)


@pytest.mark.parametrize(
    ("text", "helps"),
    [
        (TORO + "EQUIV 0 1\n", True),
        ("VERTEX3 0 0 0 0 0 0 0\n", False),
        ("VERTEX3 2 0 0 0 0 0 0\n" + TORO.replace("EDGE2 0", "EDGE2 2"), False),
        (TORO + "EQUIV 0 1\nVERTEX2 2 0\n", False),
    ],
)
def test_skipping_is_advised_only_if_it_helps(read, text, helps):
    with pytest.raises(io.FormatError, match="is not supported") as caught:
        read(text, io.read_g2o)
    assert ("skip_unknown" in str(caught.value)) == helps


def test_what_is_written_suits_the_g2o_program(read, tmp_path):
    graph, path = read(TORO, io.read_g2o), tmp_path / "graph.g2o"
    long = dataclasses.replace(graph, poses=np.tile([1.0, 0, 0, 1, 0, 0, 0], (2, 1)))
    io.write_g2o(path, long)
    close(np.array(path.read_text("utf-8").split()[2:9], float), [0] * 5 + [0.5**0.5] * 2)
    for ids in ([-1, 0], [0, 2**31]):
        with pytest.warns(UserWarning, match="g2o program needs ids"):
            io.write_g2o(path, dataclasses.replace(graph, ids=np.array(ids)))
        close(io.read_g2o(path).ids, ids, 0)


def test_planar_records(read, tmp_path):
    graph, path = read(TORO + "FIX 1", io.read_g2o), tmp_path / "graph.g2o"
    negated = dataclasses.replace(graph, poses=graph.poses * [-2, -2, -2, -2, 1, 1, 1])
    io.write_g2o(path, negated, planar=True, rotation_error="quaternion")
    _, vertex, fix, edge = (x.split() for x in path.read_text("utf-8").splitlines())
    assert (vertex[:2], fix, edge[0]) == (["VERTEX_SE2", "1"], ["FIX", "1"], "EDGE_SE2")
    close(np.array(vertex[2:] + edge[3:], float), [1, 0, 0.5] * 2 + [10, 1, 2, 20, 3, 30])
    lifted = dataclasses.replace(graph, poses=graph.poses + np.eye(7)[6] * [[0], [0.01]])
    with pytest.raises(ValueError, match=r"`poses` must lie in the plane.*row 1"):
        io.write_g2o(path, lifted, planar=True)
