"""A recording in the layout of the EuRoC data set (Burri et al. 2016)."""

import re
import warnings
from pathlib import Path

import numpy as np


def add_recording_options(parser):
    parser.add_argument(
        "imu", nargs="?", help="an EuRoC IMU file, or a folder with imu0.csv and gt0.csv"
    )
    parser.add_argument("ground_truth", nargs="?", help="an EuRoC trajectory")


def recording_paths(parser, options):
    """Those of the readings and of the ground truth; None if there is no recording."""
    if not options.imu or options.ground_truth:
        return (options.imu, options.ground_truth) if options.imu else None
    if not Path(options.imu).is_dir():
        parser.error("give both files, or their folder")
    return Path(options.imu, "imu0.csv"), Path(options.imu, "gt0.csv")


def _with_commas(line):
    """A spreadsheet may save it with quotes, or with `;` or tabs and decimal commas."""
    fields = re.split(r"[;\t]", line.replace('"', "").strip())
    return ",".join(x.replace(",", ".") for x in fields) if fields[1:] else fields[0]


def columns(path, wanted, meaning):
    try:
        with open(path, encoding="utf-8-sig") as file:
            lines = [x for x in map(_with_commas, file) if x.strip(",")]
        with warnings.catch_warnings(action="error"):
            rows = np.loadtxt(lines, delimiter=",", usecols=wanted, ndmin=2)
        return np.asarray_chkfinite(rows)
    except (ValueError, UserWarning) as error:
        raise ValueError(f"{path}: expected rows of {meaning} ({error})") from None


def imu_readings(path, count):
    """Seconds, and the three rates; with a `count` of 6, the accelerations too."""
    meaning = "nanoseconds and three rates" + ", then three accelerations" * (count > 3)
    rows = columns(path, range(1 + count), meaning)
    return rows[:, 0] / 1e9, rows[:, 1:]
