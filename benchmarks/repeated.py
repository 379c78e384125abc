"""Run a benchmark three times, each in a new process, and print each figure's median."""

import argparse
import re
import subprocess
import sys

RUNS = 3  # odd, so that a median is a figure that some run printed
NUMBER = re.compile(r"((?<![\w.])\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


def median_lines(versions):
    """One line from each run's version of it. Versions that differ in words all stay."""
    parts = [NUMBER.split(line) for line in versions]
    if any(x[::2] != parts[0][::2] for x in parts):
        return list(versions)
    line = parts[0]
    numbers = zip(*(x[1::2] for x in parts), strict=True)
    line[1::2] = [sorted(x, key=float)[len(x) // 2] for x in numbers]
    return ["".join(line)]


def medians(outputs):
    lines = [x.splitlines() for x in outputs]
    if len(set(map(len, lines))) > 1:
        raise SystemExit(
            "\n".join([*outputs, "These runs differ in their count of lines."])
        )
    return "\n".join(x for row in zip(*lines, strict=True) for x in median_lines(row))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("script", help="such as benchmarks/speed.py")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for the script")
    options = parser.parse_args()
    command = [sys.executable, options.script, *options.arguments]
    print(medians([subprocess.check_output(command, text=True) for _ in range(RUNS)]))


if __name__ == "__main__":
    main()
