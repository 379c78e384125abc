"""Interleaved timing, so that the machine's drift hits all contenders alike."""

import ctypes
import itertools
import multiprocessing
import os
import platform
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

import devices


def interleaved(calls, seconds=1.0, rounds=7):
    """The median seconds of each call in a dict. A call into JAX must be `finished`."""
    times = {name: [] for name in calls}
    for call in calls.values():
        call()
    for _ in range(rounds):
        for name, call in calls.items():
            call()  # the contender before may have left caches cold and threads busy
            devices.wait()
            end = time.perf_counter() + seconds / rounds / len(calls)
            burst = []
            while not burst or time.perf_counter() < end:
                start = time.perf_counter()
                call()
                devices.wait()
                burst.append(time.perf_counter() - start)
            times[name].append(statistics.median(burst))
    return {name: statistics.median(values) for name, values in times.items()}


def timed(function, *arguments):
    devices.wait()
    start = time.perf_counter()
    result = function(*arguments)
    devices.wait()
    return result, time.perf_counter() - start


def peak_mebibytes(call):
    """What a call adds to the memory in use, at the most. It needs Linux and glibc."""
    if devices.is_gpu():
        return devices.peak_mebibytes(call)

    def status(name):
        return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = status("VmRSS")
    call()
    return (status("VmHWM") - before) / 1024


def in_new_process(function, *arguments):
    """The result of a function at module level, with nothing compiled before it."""
    spawn = multiprocessing.get_context("spawn")
    start = (devices.use, [devices.name]) if devices.is_gpu() else ()
    with ProcessPoolExecutor(1, spawn, *start) as pool:
        return pool.submit(function, *arguments).result()


def finished(function, *arguments):
    return lambda: jax.block_until_ready(function(*arguments))


def machine():
    host = f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}"
    if not devices.is_gpu():
        return host
    return f"{devices.described()}.\n{host} on the {jax.default_backend().upper()}"


def print_table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(
            "| "
            + " | ".join(
                f"{x:.3g}"
                if isinstance(x, float) and x < 999
                else f"{x:.0f}"
                if isinstance(x, float)
                else str(x)
                for x in row
            )
            + " |",
            flush=True,
        )
    print()


def summarize(name, ratios, goal_on_a_gpu=None):
    if ratios:
        goal = (
            f" (the goal is {goal_on_a_gpu})" if goal_on_a_gpu and devices.is_gpu() else ""
        )
        mean = statistics.geometric_mean(ratios)
        print(
            f"{name}: geometric mean {mean:.2f}{goal}, "
            f"from {min(ratios):.2f} to {max(ratios):.2f}\n",
            flush=True,
        )
