"""One trajectory, as other programs write it."""

import numpy as np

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
