"""Time and peak memory to read a long trajectory, beside numpy.loadtxt on the same file."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import quatjax as qj

from timing import machine, print_table

# Each reader gets a process of its own, so that the peak is its own.
MEASURE = """
import re, time, numpy, quatjax.io
start = time.perf_counter()
{call}
seconds = time.perf_counter() - start
print(seconds, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def measured(call):
    command = [sys.executable, "-c", MEASURE.format(call=call)]
    seconds, kibibytes = map(float, subprocess.check_output(command).split())
    return [seconds, kibibytes / 2**20]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    count = parser.parse_args().rows
    poses = np.random.default_rng(0).normal(size=(count, 7))
    poses[:, :4] /= np.linalg.norm(poses[:, :4], axis=1, keepdims=True)
    run = qj.io.Trajectory(1.5e9 + np.arange(count) / 200, poses)
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for name, separator in (("tum", None), ("euroc", ","), ("kitti", None)):
            path = str(Path(folder, name))
            qj.io.write_trajectory(path, run, name)
            ours = measured(f"quatjax.io.read_trajectory({path!r})")
            plain = measured(f"numpy.loadtxt({path!r}, delimiter={separator!r})")
            table.append([name, *ours, *plain, ours[0] / plain[0]])
    print(f"{machine()}, {count:,} rows\n")
    print_table(["format", "seconds", "GiB", "loadtxt", "its GiB", "time ratio"], table)


if __name__ == "__main__":
    main()
