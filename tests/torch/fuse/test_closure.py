"""What a fused function reads besides its arguments."""

import dataclasses
import functools
import gc
import random
import weakref
from typing import NamedTuple

import numpy as np
import pytest

pytest.importorskip("torch")

from quatjax._backends.torch.fusion.stages import loop_of
from quatjax.torch._fuse import cache
from quatjax.torch._fuse.tracer import Tracer

from fused import qt, torch

X = torch.tensor([[1.0, 2], [3, 4]])
GAIN, OFFSET = 2.0, torch.zeros(2)


@pytest.fixture
def traced(monkeypatch):
    """The labels of the functions that are traced."""
    monkeypatch.setattr(cache, "_by_code", cache._Table())
    labels, run = [], Tracer.run
    monkeypatch.setattr(Tracer, "run", lambda x, f: (labels.append(x.label), run(x, f))[1])
    return labels


def helper(v):
    return torch.stack([x * GAIN for x in v]) + (lambda: OFFSET)()


@pytest.mark.usefixtures("on_each_path")
def test_globals_are_seen_anew_through_helpers(monkeypatch):
    fused = qt.fuse("(2)")(lambda v: helper(v))
    for name, value in [
        ("GAIN", 3),
        ("OFFSET", torch.ones(2)),
        ("OFFSET", torch.ones(())),
        ("OFFSET", 0.5),
        ("GAIN", torch.tensor(4.0)),
        ("helper", lambda v: -v),
    ]:
        fused(X)
        monkeypatch.setitem(globals(), name, value)
        torch.testing.assert_close(fused(X), torch.stack(list(map(helper, X))))


@dataclasses.dataclass(slots=True)
class Camera:
    focal: torch.Tensor


@pytest.mark.usefixtures("on_each_path")
def test_tensors_are_inputs_wherever_they_are_kept(traced):
    def leaf(value):
        return torch.full((2,), value, requires_grad=True)

    cell, camera, table = leaf(1.0), Camera(leaf(1.0)), {"rows": [leaf(1.0)]}

    @qt.fuse("(2)")
    def product(v, default=leaf(1.0), *, option):  # noqa: B008
        return v * cell * camera.focal * table["rows"][0] * default * option

    product(X, option=leaf(1.0))
    cell, camera.focal, table["rows"][0], option = map(leaf, (2.0, 3.0, 5.0, 7.0))
    (default,) = product.__wrapped__.__defaults__
    default.data.fill_(11)
    leaves = cell, camera.focal, table["rows"][0], option, default
    gradients = torch.autograd.grad(product(X, option=option).sum(), leaves)
    torch.testing.assert_close(
        gradients, tuple(X.sum(0) * 2310 / x.detach() for x in leaves)
    )
    assert traced == ["product"]


def test_names_that_held_one_tensor_may_part():
    a = b = torch.ones(2)
    fused = qt.fuse("(2)")(lambda v: v * a + b)
    fused(X)
    b = torch.zeros(2)
    torch.testing.assert_close(fused(X), X)


def test_closed_over_integers_index_and_are_read_at_each_call():
    parents, mask = torch.tensor([1, 0]), torch.tensor([True, False])
    fused = qt.fuse("(2)")(lambda v: list(v)[parents[0]] + v[parents][mask].sum())
    assert fused(X).tolist() == [4, 8]
    parents.numpy()[0] = 0
    assert fused(X).tolist() == [2, 6]
    mask = torch.tensor([True, True])
    assert fused(X).tolist() == [3, 9]


def test_a_changing_number_compiles_one_more_loop_and_no_further():
    weight = 0.0
    fused = qt.fuse("(2)")(
        lambda v, power: (weight * v.abs() ** power).clamp(max=9 + weight)
    )
    for k, weight in enumerate([0.1, 0.2, 0.3, 0.4, 0.5]):
        if k == 2:
            before = loop_of.cache_info().misses
        found = fused(X, power=1 + weight / 3)
        torch.testing.assert_close(found, fused.__wrapped__(X, 1 + weight / 3))
    assert loop_of.cache_info().misses == before


def test_options_are_known_by_their_values(traced):
    fused = qt.fuse("(2)")(lambda v, order, how: how(v[order]))
    order = [0, 1]
    assert fused(X, order=order, how=torch.neg)[0].tolist() == [-1, -2]
    order.reverse()
    for same in (order, [1, 0], np.array(order), np.array(order)):
        assert fused(X, order=same, how=torch.square)[0].tolist() == [4, 1]
    assert len(traced) == 3


def test_deeper_state_is_read_once_but_for_a_modules_mode():
    module = torch.nn.Module()
    module.gain = 2
    fused = qt.fuse("(2)")(lambda v: v * module.gain if module.training else -v)
    fused(X)
    module.gain = 3
    torch.testing.assert_close(fused(X), 2 * X)
    module.eval()
    torch.testing.assert_close(fused(X), -X)


class Anew(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers, self.gain = torch.nn.Sequential(torch.nn.Linear(2, 2)), 1.0

    def forward(self, x, decorator):
        centre = x.mean(0)

        @decorator
        def inner(v):
            return self.layers(v - centre) * self.gain

        return inner(x)

    @qt.fuse("(2)")
    def method(self, v):
        return self.layers(v)


def test_a_function_that_is_defined_anew_is_traced_only_for_new_state(traced):
    def check(model):
        x = torch.randn(3, 2)
        torch.testing.assert_close(model(x, qt.fuse("(2)")), model(x, lambda f: f))

    for model in (Anew(), Anew()):
        check(model)
    assert len(traced) == 1
    model.gain = 2.0
    check(model)
    model.layers.append(torch.nn.Tanh())
    check(model)
    model.layers[1] = torch.nn.ReLU()
    check(model)


def test_state_that_cannot_be_seen_is_read_by_each_new_function():
    for draw in (random.random, functools.partial(next, iter([1, 2])), np.random.rand):
        a, b = (qt.fuse("(2)")(lambda v, f=draw: v * f())(X) for _ in range(2))
        assert not torch.equal(a, b)


def test_no_cache_keeps_a_model_or_a_tensor_alive():
    model, x = Anew(), torch.randn(3, 2, requires_grad=True)
    model(x, qt.fuse("(2)"))
    model.method(x)
    references = list(map(weakref.ref, (model, model.layers[0].weight, x)))
    del model, x
    gc.collect()
    assert [x() for x in references] == [None] * 3


@pytest.mark.usefixtures("on_each_path")
def test_a_closure_over_a_transformed_tensor():
    def loss(w):
        return qt.fuse("(2)")(lambda v: (v * w).square().sum())(X).sum()

    for w in torch.randn(2, 4, 2):
        torch.testing.assert_close(
            torch.vmap(torch.func.grad(loss))(w), 2 * w * X.square().sum(0)
        )


@pytest.mark.usefixtures("on_each_path")
def test_only_what_is_read_of_a_large_tensor_enters_the_loop():
    table, unread = (torch.ones(250_000, 2, requires_grad=True) for _ in range(2))
    inner = qt.fuse("(2)")(lambda v: v * table[-2] * table[0].detach())
    fused = qt.fuse("(2)")(lambda v: inner(v.to(unread.device)) + table[5, 1] / len(unread))
    fused(X).sum().backward()
    assert unread.grad is None
    assert table.grad.nonzero().tolist() == [[5, 1], [249_998, 0], [249_998, 1]]
    assert table.grad[-2].tolist() == [4, 6]


def test_state_that_keeps_making_new_loops_brings_a_warning():
    index, x = torch.tensor(0), torch.arange(20.0)
    fused = qt.fuse("(20)")(lambda v: v[index])
    with qt.fusion(False), pytest.warns(RuntimeWarning, match="keeps changing"):
        assert [(fused(x).item(), index.add_(1))[0] for _ in x] == x.tolist()


class Lens(NamedTuple):
    focal: torch.Tensor

    @qt.fuse("(2)")
    def project(self, v):
        return v * self.focal


def test_a_method_reads_its_own_self():
    for focal in torch.tensor([2.0, 3]):
        torch.testing.assert_close(Lens(focal).project(X), X * focal)
