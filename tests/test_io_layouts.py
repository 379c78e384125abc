"""Trajectories and g2o files as other programs write them."""

import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax import io
from quatjax.io import _text

from assertions import close

TIMES = [1500000000.25, 1500000000.5, 1500000001.0]
POSES = np.array(
    [
        [0.8, 0, 0, 0.6, 1, 2, 3],
        [0.1, -0.7, 0.5, 0.5, 4, -5, 6],
        [0.6, 0.8, 0, 0, 7, 8, 9.5],
    ]
)
XYZW, WXYZ = "{x} {y} {z} {qx} {qy} {qz} {qw}", "{x} {y} {z} {qw} {qx} {qy} {qz}"


def rows(template, header=None, separator=" ", times=TIMES):
    lines = [] if header is None else [header]
    for k, (t, pose) in enumerate(zip(times, POSES.tolist(), strict=True)):
        ns = round(t * 1000) * 10**6
        fields = dict(zip(["qw", "qx", "qy", "qz", "x", "y", "z"], pose, strict=True))
        fields |= {"k": k, "s": t, "ms": ns // 10**6, "us": ns // 1000, "ns": ns}
        fields |= {"sec": ns // 10**9, "nsec": ns % 10**9}
        fields["label"] = ["ok", "lost track", "a, b; #3"][k]
        lines.append(template.replace(" ", separator).format(**fields))
    return "\n".join(lines) + "\n"


def csv(template, header=None):
    return rows(template, header, ",")


def named(pattern, axes="xyz"):
    return ",".join(map(pattern.format, axes))


TIMED = {
    "ORB-SLAM3": rows("{ns}.000000 " + XYZW),
    "ORB-SLAM3 under a TUM header": rows(
        "{ns}.000000 " + XYZW, "# timestamp tx ty tz qx qy qz qw"
    ),
    "its ground truth": csv(
        "{ns}.0000000000 " + WXYZ,
        f"#timestamp [ns],{named('p_RS_R_{} [m]', 'xyz')},{named('q_RS_{} []', 'wxyz')}",
    ),
    "EuRoC": csv("{ns} " + WXYZ),
    "EuRoC's state": csv("{ns} " + WXYZ + " 0.1" * 9),
    "EuRoC's state from savetxt": rows("{ns:.18e} " + WXYZ + " 0.1" * 9),
    "VINS": csv("{ns} " + WXYZ + " 1 2 3 "),
    "OKVIS": csv(
        "{ns} " + XYZW + " 1 2 3",
        ",".join(
            [
                "timestamp",
                named(" p_WS_W_{}"),
                named(" q_WS_{}", "xyzw"),
                named(" v_WS_W_{}"),
            ]
        ),
    ),
    "OpenVINS": rows("{s} " + XYZW + " 1e-4" * 12),
    "OpenVINS with its header": rows(
        "{s} " + XYZW + " nan" * 2, "# timestamp(s) tx ty tz qx qy qz qw Pr11 Pr12"
    ),
    "twelve columns that are no matrix": rows("{s} " + XYZW + " 1 0 0 0"),
    "a covariance": rows("{s} " + XYZW + " 2 1 0 1 2 0 0 0 1"),
    "a label": rows("{s} " + XYZW + ' "{label}"'),
    "a label in a spreadsheet": csv("{s} " + XYZW + ' "{label}"'),
    "bare words": rows("{s} " + XYZW + " {label}"),
    "a label that is often empty": csv("{s} " + XYZW + " ", "t,x,y,z,qx,qy,qz,qw,note")[:-1]
    + "end\n",
    "named": csv(
        '{s} {qw} {qx} {qy} {qz} {x} {y} {z} "{label}"', "time,qw,qx,qy,qz,x,y,z,label"
    ),
    "a label first": csv('"{label}" {s} ' + WXYZ, "label,time,x,y,z,qw,qx,qy,qz"),
    "pandas": csv("{k} {s} " + WXYZ, ",time,x,y,z,qw,qx,qy,qz"),
    "an id": rows("{k} {s} " + XYZW, "# id timestamp tx ty tz qx qy qz qw"),
    "a sentence": rows("{s} " + WXYZ, "# each line is timestamp x y z qw qx qy qz"),
    "a caption": rows("{s} " + WXYZ, "# Format: t, x, y, z, qw, qx, qy, qz\n# 3 poses"),
    "bare axes": rows("{s} " + XYZW, "time x y z x y z w"),
    "units": rows(
        "{ms} " + WXYZ,
        "Time (ms)\tPos X (m)\tPos Y (m)\tPos Z (m)\tRot W\tRot X\tRot Y\tRot Z",
        "\t",
    ),
    "a unit in the name": csv(
        "{us} " + WXYZ,
        ",".join(
            [
                "tracking_timestamp_us",
                named("t{}_world_device"),
                named("q{}_world_device", "wxyz"),
            ]
        ),
    ),
    "two columns of time": csv("{sec} {nsec} " + XYZW, "#sec,nsec,x,y,z,qx,qy,qz,qw"),
    "a velocity first": csv("{s} 9 9 9 " + WXYZ, "t,vx,vy,vz,px,py,pz,qw,qx,qy,qz"),
    "rostopic": csv(
        "7 {k} {ns} map " + XYZW + " 9 9 9",
        ",".join(
            [
                "%time",
                named("field.header.{}", ["seq", "stamp", "frame_id"]),
                named("field.pose.pose.position.{}"),
                named("field.pose.pose.orientation.{}", "xyzw"),
                named("field.twist.twist.linear.{}"),
            ]
        ),
    ),
    "numbered from zero": csv("{ns} " + WXYZ, "t,x,y,z,q0,q1,q2,q3"),
    "true minus signs": rows("{s} " + XYZW).replace("-", "−"),
    "decimal commas between spaces": rows("{s} " + XYZW).replace(".", ","),
    "decimal commas between tabs": rows("{s} " + XYZW + " ok", separator="\t").replace(
        ".", ","
    ),
    "decimal commas in quotes": "\n".join(
        '"' + line.replace(".", ",").replace(" ", '","') + '"'
        for line in rows("{s} " + XYZW).splitlines()
    ),
    "each line in one cell": "\n".join(
        f'"{line}"' for line in csv("{ns} " + WXYZ).splitlines()
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(text, reader=io.read_trajectory, **options):
        (tmp_path / "data.txt").write_text(text, "utf-8")
        return reader(tmp_path / "data.txt", **options)

    return read


@pytest.mark.parametrize("name", TIMED)
def test_what_programs_write(name, read):
    times, poses = read(TIMED[name])
    # As floats, these nanoseconds were rounded by up to 128 before they were written.
    close(times, TIMES, 2.4e-7 if name == "EuRoC's state from savetxt" else 0)
    close(poses, POSES, 1e-15)


def test_named_columns_in_any_order(read, rng):
    for _ in range(30):
        names = rng.permutation(["s", "x", "y", "z", "qw", "qx", "qy", "qz", "k"]).tolist()
        template = " ".join(f"{{{name}}}" for name in names)
        listed = " ".join({"s": "t"}.get(name, name) for name in names)
        close(tuple(read(csv(template, listed.replace(" ", ",")))), (TIMES, POSES), 1e-15)
        close(
            tuple(read(rows(template), columns=listed.replace("k", "_"))),
            (TIMES, POSES),
            1e-15,
        )


def test_orb_slam3_from_time_zero(read):
    close(read(rows("{ns}.000000 " + XYZW, times=[0, 0.1, 0.2])).times, [0, 0.1, 0.2], 0)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (rows(XYZW), {"columns": "x y z qx qy qz qw"}),
        (rows("{k}.png " + WXYZ + " 5"), {"columns": "_ x y z qw qx qy qz"}),
        (csv(WXYZ, "x,y,z,qw,qx,qy,qz"), {}),
        (csv("{k}.png " + WXYZ, "image,x,y,z,qw,qx,qy,qz"), {}),
    ],
)
def test_files_without_times(text, options, read):
    times, poses = read(text, **options)
    assert times is None
    close(poses, POSES, 1e-15)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_time_units(unit, read):
    text = rows(f"{{{unit}}} {XYZW}", "t x y z qx qy qz qw")
    for options in ({}, {"format": "tum"}, {"columns": "t x y z qx qy qz qw"}):
        close(tuple(read(text, time_unit=unit, **options)), (TIMES, POSES), 1e-15)


@pytest.mark.parametrize(
    ("stamped", "size"), [(False, 12), (False, 16), (True, 12), (True, 16)]
)
def test_matrices_with_a_stamp_or_a_last_row(stamped, size, read):
    matrices = np.asarray(qj.se3.to_matrix(POSES)).reshape(3, 16)[:, :size]
    table = np.c_[TIMES, matrices] if stamped else matrices
    with jax.disable_jit():
        times, poses = read("\n".join(" ".join(map(str, row)) for row in table.tolist()))
    close(poses, POSES, 1e-15)
    assert times.tolist() == TIMES if stamped else times is None


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (rows("{ns} " + XYZW), {}, "order is unclear.*format=.*columns="),
        (rows("{ns:.18e} " + XYZW), {}, "order is unclear"),
        (csv("{ns}.000000 " + XYZW), {}, "order is unclear"),
        (csv("{s} " + WXYZ + " 0.1" * 9), {}, "order is unclear"),
        (rows("{s} " + WXYZ, "t x y z q0 q1 q2 q3"), {}, "order is unclear"),
        (csv("{us} " + WXYZ, "t,x,y,z,qw,qx,qy,qz"), {}, "unit .* unclear.*time_unit="),
        (csv("{ns} " + WXYZ, "t[s],x,y,z,qw,qx,qy,qz"), {}, "not in the unit"),
        (rows(XYZW), {}, "got 7.*columns="),
        (rows("{k} {s} " + XYZW), {}, "no unit quaternion.*columns="),
        (rows("{s} {qw} {qx} {qy} {qz} {x} {y} {z}"), {}, "no unit quaternion.*columns="),
        (rows("{k}.png " + XYZW), {}, "finite number.*columns="),
        (rows("{k} " + XYZW), {"columns": "x y z qx qy qz qw"}, "no unit quaternion"),
        (rows(XYZW), {"columns": "t x y z qx qy qz qw"}, "needs 8 fields, got 7"),
        (
            csv("{s} {qw} {qx} {qy} {qz} 0 0 9.8", "t,qw,qx,qy,qz,ax,ay,az"),
            {},
            "one pose.*columns=",
        ),
        (rows("{s} " + XYZW + " ok").replace("4.0", "4 0"), {}, "needs 8 fields"),
        ("1 0 0 0 0 1 0 0 0 0 1 0", {"format": "tum"}, "needs 8 fields, got 12"),
        ("1 0.5 0 0 0 1 0 0 0 0 1 0", {}, "not a rotation"),
        ("1 0 0 0 0 1 0 0 0 0 1 0 4 5 6 1", {}, "transposed"),
    ],
)
def test_refusals_name_the_way_on(text, options, cause, read):
    with pytest.raises(io.FormatError, match=cause):
        read(text, **options)


def test_bad_options(read):
    for options, cause in [
        ({"columns": "t x y z qx qy qz qw", "format": "tum"}, "not both"),
        ({"columns": "t x y z qx qy qz"}, "`columns` must"),
        ({"columns": "t t x y z qx qy qz qw"}, "`columns` must"),
        ({"time_unit": "h"}, "`time_unit` must"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read(TIMED["EuRoC"], **options)


@pytest.mark.parametrize("format", ["tum", "euroc"])
@pytest.mark.parametrize("scale", [0, 1e-9, 1e-3, 1e7, 1e12, 1e18])
def test_whatever_times_were_written_read_back(format, scale, tmp_path):
    times = scale * np.array([-1.0, 2.0, 3.0])
    io.write_trajectory(tmp_path / "run", io.Trajectory(times, POSES), format)
    close(
        tuple(io.read_trajectory(tmp_path / "run")), (times, POSES), 1e-15 * max(1, scale)
    )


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


EYE = " ".join(map(str, np.eye(6, dtype=int)[np.triu_indices(6)]))
TRIANGLE = "".join(
    f"EDGE_SE3:QUAT {edge} 0 0 0 0 1 {EYE}\n"
    for edge in ("0 1 1 0", "1 2 1 0", "0 2 2 0.3")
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


@pytest.mark.parametrize("row", range(3))
def test_semicolons_in_a_label_between_commas(row, tmp_path):
    lines = csv("{s} " + XYZW + " ok", "t,x,y,z,qx,qy,qz,qw,status").splitlines()
    lines[1 + row] += "&nbsp; lost; found"
    (path := tmp_path / "run.csv").write_text("\n".join(lines))
    close(tuple(io.read_trajectory(path)), (TIMES, POSES))


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", '"#VALUE!"'])
@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("row", range(3))
def test_a_spreadsheet_error_is_no_comment(cell, separator, row, tmp_path):
    text = rows("{s} " + XYZW, separator=separator).replace(str(TIMES[row]), cell)
    (path := tmp_path / "run.csv").write_text(text)
    with pytest.raises(io.FormatError, match=f":{row + 1}: field 1 must be a finite"):
        io.read_trajectory(path)
