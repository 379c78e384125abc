"""The time of a sweep of one small PyTorch function, written in several ways."""

import functools

import torch

import quatjax.torch as qt

from timing import interleaved

ZEROS = torch.zeros(3, 3)


def factors(v):
    return torch.cos(v @ v), torch.sin(v @ v)


def stacked(v):
    (x, y, z), (a, b), zero = v, factors(v), torch.zeros((), dtype=v.dtype)
    k = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero]).reshape(3, 3)
    return a * k + b * k @ k


def written_into(k, v):
    (x, y, z), (a, b) = v, factors(v)
    k[0, 1], k[0, 2], k[1, 2] = -z, y, -x
    k[1, 0], k[2, 0], k[2, 1] = z, -y, x
    return a * k + b * k @ k


def masked(v):
    result, is_large = stacked(v), v.abs() > 0.3
    result[is_large] = result[is_large] * 1
    return result


def branching(v):
    return stacked(v) if v @ v > 1e-8 else stacked(1 * v)


WAYS = {
    "stacked": stacked,
    "written into zeros": lambda v: written_into(torch.zeros(3, 3), v),
    "written into a copy": lambda v: written_into(ZEROS.clone(), v),
    "written through a mask": masked,
    "with a Python branch": branching,
}


def sweep(function):
    report = qt.check.sweep(function, "rotvec")
    assert report, report


def main():
    calls = {name: functools.partial(sweep, f) for name, f in WAYS.items()}
    times = interleaved(calls, rounds=3)
    for name, seconds in times.items():
        print(f"{name:24} {seconds:5.1f} s {seconds / times['stacked']:5.1f} times")


if __name__ == "__main__":
    main()
