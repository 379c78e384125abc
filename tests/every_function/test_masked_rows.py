"""A padded element that is masked afterwards adds nothing to any gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj

from assertions import all_finite, close
from catalogue import CASES

BATCH, BAD = 4, 1
# With a derivative that is constant, or that chooses, no gradient was ever NaN.
LINEAR = {
    *("conjugate", "canonical", "from_xyzw", "to_xyzw", "left_matrix", "right_matrix"),
    *("to_su2", "from_su2", "pure", "hat", "ad", "vee", "unwrap", "se3.from_parts"),
    *(
        "se2.from_parts",
        "sim3.from_parts",
        "se3.to_parts",
        "distributions.fisher.to_bingham",
    ),
    "distributions.fisher.from_bingham",
}
DIFFERENTIABLE = [case for case in CASES if not case.name.startswith("is_")]


def paddings(case):
    """Arguments whose element `BAD` is padded in one: all NaN, NaN in a place, or zero."""
    for k, kind in enumerate(case.kinds):
        for where, value in ((..., np.nan), (0, np.nan), (-1, np.nan), (..., 0)):
            if kind.axis is not None and (value or kind.scaled):
                arguments = case.batch(BATCH)
                element = np.moveaxis(arguments[k], kind.axis, 0)[BAD, ...]
                element.flat[where] = value
                yield k, where is ..., arguments


def shared_but(case, arguments, k):
    """All arguments but one, as one element that the batch shares."""
    return [
        x if j == k or kind.axis is None else x.take([0], kind.axis)
        for j, (x, kind) in enumerate(zip(arguments, case.kinds, strict=True))
    ]


def on_jax(case):
    @jax.jit
    def both(arguments, mask):
        def total(*arguments):
            found = jax.tree.leaves(case.bound()(*arguments))
            rows = [jnp.moveaxis(x, case.axis, 0).reshape(BATCH, -1) for x in found]
            y = jnp.concatenate([part for x in rows for part in (x.real, x.imag)], 1)
            return jnp.where(
                mask[:, None], y * np.cos(np.arange(y.shape[1]))[None], 0
            ).sum(), y

        return jax.grad(total, range(len(arguments)), has_aux=True)(*arguments)

    return both


def on_torch(case, fuses):
    torch = pytest.importorskip("torch")

    @qj.torch.fusion(fuses)
    def both(arguments, mask):
        arguments = [torch.tensor(x, requires_grad=True) for x in arguments]
        found = case.bound(qj.torch)(*arguments)
        found = found if isinstance(found, tuple) else [found]
        reals = [torch.view_as_real(x) if x.is_complex() else x for x in found]
        y = torch.cat([x.movedim(case.axis, 0).reshape(BATCH, -1) for x in reals], 1)
        total = (y[torch.tensor(mask)] * torch.arange(y.shape[1]).cos()).sum()
        return [
            x.numpy() for x in torch.autograd.grad(total, arguments)
        ], y.detach().numpy()

    return both


@pytest.mark.parametrize("case", DIFFERENTIABLE, ids=str)
@pytest.mark.parametrize("path", ["jax", "fused", "plain"])
def test_masked_adds_nothing_and_unmasked_stays_nan(path, case):
    both = on_jax(case) if path == "jax" else on_torch(case, path == "fused")
    mask = np.arange(BATCH) != BAD
    for k, is_whole, padded in paddings(case):
        # JAX compiles for each choice of shapes, so there the last argument has the batch.
        if path == "jax" and any(x.axis is not None for x in case.kinds[k + 1 :]):
            continue
        good, padded = (shared_but(case, x, k) for x in (case.batch(BATCH), padded))
        (wanted, _), (got, values) = both(good, mask), both(padded, mask)
        for x, y, kind in zip(got, wanted, case.kinds, strict=True):
            if kind.axis is not None or not case.name.startswith("spline."):
                all_finite(x)
                close(np.asarray(x), np.asarray(y), 1e-10 * max(1, np.abs(y).max()))
        assert not np.asarray(got[k]).take(BAD, case.kinds[k].axis).any()
        if is_whole and np.isnan(padded[k]).any():
            assert np.isnan(values[BAD]).any()
            unmasked = both(padded, np.ones(BATCH, bool))[0]
            assert case.name in LINEAR or any(np.isnan(x).any() for x in unmasked)
