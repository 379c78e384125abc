import math

import numpy as np
import pytest

from quatjax._compiler.llvm import engine, schedules

from fused import torch
from loops import Loop, scattered, whole_numbers
from marks import long, slow

ELEMENTS = [(), (2,), (3,), (4,), (3, 3), (0,), (5,)]


def mixed(*elements):
    """Every output but the empty one has two inputs in it. The last input is not read."""
    *read, _ = elements
    return [x * read[0][()] + read[3][k % 4] for k, x in enumerate(read)]


def by_operators(tensors, batch, batches):
    full = [x.expand((*batch, *own)) for x, own in zip(tensors, ELEMENTS, strict=True)]
    for k, (x, own, its) in enumerate(zip(full, ELEMENTS, batches, strict=False)):
        spread = (..., *[None] * len(own))
        yield (x * full[0][spread] + full[3][..., k % 4][spread]).sum_to_size((*its, *own))


@pytest.mark.parametrize(
    ("vector_bytes", "dtype"),
    [
        (32, torch.float32),
        (64, torch.float64),
        slow(64, torch.float32),
        slow(32, torch.float64),
        long(16, torch.float32),
        long(16, torch.float64),
    ],
    ids=str,
)
def test_any_layout_and_any_sum_on_any_vectors(vector_bytes, dtype, rng, monkeypatch):
    monkeypatch.setattr(engine, "lanes", lambda itemsize: vector_bytes // itemsize)
    loop = Loop(mixed, ELEMENTS, dtype)

    def part_of(batch):
        return np.where(rng.random(len(batch)) < 0.4, 1, batch)[rng.integers(2) :].tolist()

    for _ in range(150):
        batch = tuple(rng.choice([1, 2, 3, 14, 32, 37, 300], rng.integers(5)).tolist())
        if math.prod(batch) > 20_000:
            continue
        monkeypatch.setattr(schedules, "_LEAST_WORK_OF_A_TASK", 30 ** int(rng.integers(6)))
        tensors = [
            scattered((*part_of(batch), *x), dtype, rng, whole_numbers) for x in ELEMENTS
        ]
        batches = [part_of(batch) if rng.random() < 0.7 else batch for _ in loop.results]
        wanted = by_operators(tensors, batch, batches)
        for got, its in zip(loop(tensors, batch, batches), wanted, strict=True):
            assert torch.equal(got, its), (batch, batches)
            assert got.is_contiguous()


@pytest.mark.parametrize(
    ("batch", "batches"),
    [((512, 512), [(512, 1), (512,)]), ((20_000, 14), [(20_000, 1), (14,)])],
)
def test_partial_sums_take_far_less_memory_than_their_terms(batch, batches):
    loop, x = Loop(lambda x: [x, x], [(3,)]), whole_numbers((*batch, 3))
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        found = loop([x], batch, batches)
    assert max(y.self_cpu_memory_usage for y in profile.function_events) < x.nbytes / 10
    for got, its in zip(found, batches, strict=True):
        assert torch.equal(got, x.sum_to_size(*its, 3))


@pytest.mark.parametrize("batch", [(), (1, 1), (5,), (40, 3)])
def test_an_output_that_is_not_summed_keeps_the_sign_of_zero(batch):
    (negated,) = Loop(lambda x: [-x], [(2,)])([torch.zeros(2)], batch)
    assert negated.signbit().all()


def test_over_a_thousand_operands():
    count = 1_100
    loop = Loop(lambda *xs: [xs[k] - xs[k - 1] for k in range(count)], [()] * count)
    x = whole_numbers((count, 11))
    assert torch.equal(torch.stack(loop(x.unbind(), (11,))), x - x.roll(1, 0))


@pytest.mark.slow
def test_an_element_of_thousands_of_numbers():
    """A linear layer, and the gradient of its weights, which all elements share."""
    loop = Loop(lambda w, x, y: [w @ x, np.outer(y, x)], [(50, 60), (60,), (50,)])
    for count in (1, 3, 700):
        w, x, y = map(whole_numbers, [(50, 60), (count, 60), (count, 50)])
        product, gradient = loop([w, x, y], (count,), [(count,), ()])
        assert torch.equal(product, x @ w.T)
        assert torch.equal(gradient, y.T @ x)
