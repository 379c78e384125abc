import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax import io

from assertions import close
from layouts import POSES, TIMED, TIMES, WXYZ, XYZW, csv, rows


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
        (csv("{k} " + WXYZ, "frame_id,x,y,z,qw,qx,qy,qz"), {}),
        (csv("{k} " + WXYZ, ",x,y,z,qw,qx,qy,qz"), {}),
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


@pytest.mark.parametrize("format", [None, "kitti", "tum", "euroc"])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1 0 0 4 0 1 0 5 0 0 1 6 0.5", "got 13: fields 1 to 12 are a 3×4 matrix"),
        ("1 0 0 4 0 1 0 0 0 0 1 6 0.5", "got 13: fields 1 to 12 are a 3×4 matrix"),
        ("1 0 0 4 0 1 0 0 0 0 1 6 ok 7", "got 14: fields 1 to 12 are a 3×4 matrix"),
        ("7 0.5 1 0 0 4 0 1 0 5 0 0 1 6", "got 14: fields 3 to 14 are a 3×4 matrix"),
        ("1 0 0 0 1 0 0 0 1", "got 9: .* a 3×3 matrix"),
    ],
)
def test_a_matrix_among_other_columns_is_no_quaternion(row, cause, format, read):
    with pytest.raises(io.FormatError, match=cause):
        read(row, format=format)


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
