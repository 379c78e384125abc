"""Operators on whole elements, as people write them, against PyTorch on each element."""

import math

import pytest

from fused import qt, torch
from marks import sweep
from undecorated import assert_as_undecorated, normal

F, linalg = torch.nn.functional, torch.linalg


def writes(v, m):
    out = torch.zeros(3, 4, dtype=v.dtype)
    row = out[1]
    out[:, :3] = m
    out[0, 3], out[2] = 2.0, v.sum()
    row[1:] += v
    out.T[0].mul_(3).clamp_(min=-1)
    out.diagonal().neg_()
    return out, row


def writes_by_index(v, m):
    out = m.clone()
    out[[0, 2], [1, 0]] = v[:2]
    out[out < 0] = 0.25
    out[v > 0] = v.detach() * 2
    out[:, torch.tensor([True, False, False])] = 7
    return out.masked_fill_(out > 5, 1.0)


def writes_to_empty(v, m):
    out, other = v.new_empty(2, 3), v.new_empty(0)
    out[0].copy_(v)
    out[1].fill_(m[0, 0].detach())
    torch.mul(v.detach(), 2, out=other)
    return out, other, m.clone().zero_(), m.clone().fill_diagonal_(0), m.clone().t_()


def without_gradients(v, m):
    with torch.no_grad():
        scale, first = v.norm(), m[0] * 1
    y = v + 1
    with torch.no_grad():
        y.clamp_(min=1)
    z = (v + 2).detach()
    z += m[1]
    return y * scale * first, z * v.data, v + (v.round() - v).detach()


def by_value(v, m):
    k = v.argmax()
    return (
        *(m[k], m[:, k], m[k, v.argmin()], m[k - 3, 1:], m[..., k, None], m[v.argsort()]),
        *(m[:, v.argsort()[:2]], m.index_select(1, k[None]), m.take(k), F.one_hot(k, 3)),
        *(m.gather(1, m.argmax(1, True)), m.take_along_dim(m.argsort(0), 0)),
        *(torch.tensor([4, 5, 6])[k], F.embedding(k, m), m[v.argsort(), [0, 1, 1]]),
    )


def writes_by_value(v, m):
    out, k = m.clone(), v.argmax()
    out[k] = v * 2
    out[1:, v.argmin()] = 0.5
    out[v.argsort()[:2], [0, 1]] = v[:2]
    return out, torch.zeros_like(v).scatter(0, k[None], 1.0)


def positive(m):
    return m @ m.T + torch.eye(3, dtype=m.dtype)


PROGRAMS = {
    **{
        f.__name__: f for f in (writes, writes_by_index, writes_to_empty, without_gradients)
    },
    **{f.__name__: f for f in (by_value, writes_by_value)},
    "views": lambda v, m: (
        *(
            m.T.reshape(-1)[::2],
            m[None, ..., 1:].squeeze(),
            v.expand(2, 3),
            m.permute(1, 0),
        ),
        *(
            *v.unbind(),
            *m.split([1, 2], 1),
            *m.flatten().chunk(2),
            m.flatten().unfold(0, 2, 3),
        ),
        *(m.mT.contiguous().view(9), m.diagonal(1), v.narrow(0, 1, 2), m.movedim(0, 1)),
    ),
    "joins": lambda v, m: (
        *(torch.cat([m, v[None]]), torch.stack([v, m[0]], -1), torch.hstack([v, v[:0], v])),
        *(
            torch.cat([v, torch.ones(1)]),
            torch.cat([v, v > 0]),
            F.pad(v, (1, 2), value=1.5),
        ),
        *(
            torch.block_diag(m, v),
            v.diag(),
            v.diag_embed(1),
            m.triu(1),
            m.tril(),
            F.pad(m, (0, 1)),
        ),
        *(
            m.flip(0, 1),
            v.roll(1),
            v.repeat(2, 2),
            v.tile(2),
            m.rot90(),
            v.repeat_interleave(2),
        ),
        *(v[[2, 0]], m[:, [1, 1]], m[torch.eye(3, dtype=torch.bool)], m[[0, 1], [1, 2]]),
    ),
    "scatters": lambda v, m: (
        m.index_add(0, torch.tensor([0, 0, 2]), m * v, alpha=2),
        m.scatter(1, torch.tensor([[1], [0], [2]]), v[:, None]),
        m.scatter(0, torch.tensor([[1, 0, 2]]), 2.5),
        v.scatter_add(0, torch.tensor([1, 1]), m[0, :2]),
        v.index_put((torch.tensor([1, 1]),), m[0, :2], accumulate=True),
        m.index_fill(1, torch.tensor([1]), 3.5),
        m.index_copy(0, torch.tensor([2]), v[None]),
    ),
    "sums": lambda v, m: (
        *(m.sum(), m.sum(0), m.sum((0, 1), keepdim=True), m.mean(-1), v.mean(), m.prod(1)),
        *(v.prod(), m.cumsum(0), v.cumprod(0), m.var(), m.std(1, keepdim=True), v[0].sum()),
        *(*torch.var_mean(m, 0, correction=0), *torch.std_mean(v), m.nansum(), m.trace()),
        *(
            (m > 0).sum(),
            (m > 0).any(0),
            (v > -1).all(),
            m.count_nonzero(),
            (v > 0).cumsum(0),
        ),
        *((v > 0).double().mean(), v[:0].sum(), v.diff(), sum(v), m.nanmean(), v[0].sum(0)),
    ),
    "norms": lambda v, m: (
        *(v.norm(), m.norm(), m.norm(dim=0), v.norm(1), v.norm(math.inf), v.norm(3)),
        *(linalg.norm(m, dim=1, keepdim=True), linalg.matrix_norm(m), linalg.norm(m, 1)),
        *(F.normalize(m), F.normalize(v, dim=0), v.dist(m[0]), F.pairwise_distance(m, v)),
        *(
            F.cosine_similarity(m, v[None]),
            linalg.vector_norm(v, 0),
            linalg.norm(v, -math.inf),
        ),
    ),
    "extremes": lambda v, m: (
        *(m.max(), v.min(), *m.max(0), *m.min(1, keepdim=True), m.amax(1), m.amin((0, 1))),
        *(m.argmax(), m.argmin(0), torch.max(v, m), *m.sort(0), *v.sort(descending=True)),
        *(*m.topk(2), *v.topk(1, largest=False), m.median(), *m.median(1), *v.kthvalue(2)),
        *(x.detach() for x in m.detach().aminmax()),
    ),
    "products": lambda v, m: (
        *(m @ v, v @ m, v @ v, m @ m.T, v.dot(m[0]), v.outer(v), m.expand(2, 3, 3) @ m),
        *(
            torch.einsum("ij,j,i", m, v, v),
            torch.einsum("ij,kj->ik", m, m),
            m.kron(v[None]),
        ),
        *(linalg.cross(v, m[0]), torch.cross(m, v[None], dim=1), linalg.vecdot(m, v)),
        *(F.linear(v, m, v), F.linear(m, m), m.addmm(m, m, beta=2, alpha=3), m.addr(v, v)),
        *(
            m.matrix_power(3),
            torch.tensordot(m, m),
            v.inner(m),
            linalg.multi_dot([m, m, v]),
        ),
    ),
    "softmax": lambda v, m: (
        *(
            m.softmax(0),
            (m * 500).log_softmax(1),
            (m * 500).logsumexp(1),
            v.logsumexp(0, True),
        ),
        *(
            F.glu(m[:2], 0),
            F.layer_norm(m, (3,), v, v),
            F.prelu(m, v),
            F.dropout(v, 0.5, False),
        ),
        *(F.rms_norm(v, (3,)), F.softmin(v, 0)),
    ),
    "losses": lambda v, m: (
        *(F.mse_loss(v, m[0]), F.l1_loss(v, m[0], reduction="sum"), F.huber_loss(v, m[0])),
        *(F.smooth_l1_loss(v, m[1]), F.cross_entropy(v, m[0].argmax())),
        F.cross_entropy(m, torch.tensor([0, 2, 1]), v.detach().abs(), ignore_index=1),
        F.cross_entropy(v, m[0].softmax(0), label_smoothing=0.1),
        F.binary_cross_entropy_with_logits(v, m[0].sigmoid(), pos_weight=m[1].detach()),
        F.kl_div(v.log_softmax(0), m[0].softmax(0), reduction="sum"),
        F.soft_margin_loss(v, m[0].detach().sign()),
        F.triplet_margin_loss(v, m[0], m[1]),
        F.cosine_embedding_loss(v, m[0], torch.tensor(1)),
        F.margin_ranking_loss(v, m[0], m[1].detach().sign()),
    ),
    "matrices": lambda v, m: (
        *(m.det(), m[:2, :2].det(), m.inverse(), linalg.solve(m, v), linalg.solve(m, m.T)),
        *(positive(m).logdet(), *m.slogdet(), linalg.cholesky(positive(m))),
        linalg.solve_triangular(positive(m), m, upper=False),
        linalg.solve_triangular(m, m, upper=True, left=False, unitriangular=True),
        torch.cholesky_solve(v[:, None], linalg.cholesky(positive(m))),
    ),
    "rarer": lambda v, m: (
        *(m.logcumsumexp(1), *m.cummax(0), *m.cummin(1), m.renorm(2, 0, 1.0)),
        *(F.pad(m, (1, 1), "reflect"), v.masked_fill(v > 0, m[0, 0]), v.logaddexp2(m[0])),
        *(torch.bucketize(v, torch.tensor([0.0, 1])), torch.special.entr(v.exp())),
        *(
            F.gaussian_nll_loss(v, m[0], m[1].exp()),
            F.batch_norm(m, v.detach(), 1 + 0 * v.detach()),
        ),
        *(
            torch.distributions.Normal(v, m[0].exp()).log_prob(m[1]),
            m.addbmm(m[None], m[None]),
        ),
        torch.vmap(qt.rotate, (None, 1))(qt.from_rotvec(m), m),
    ),
    "constants": lambda v, m: (
        *(v * torch.arange(3), v + torch.linspace(0, 1, 3), v * v.new_tensor([1, 2, 3])),
        *(
            torch.full_like(v, 2),
            torch.ones_like(v) * len(v),
            v * torch.eye(3).sum().item(),
        ),
        *(v.to(m), v.type_as(m), torch.as_tensor(v), torch.where(v > 0, 1.0, 0.5).double()),
        *(
            v.argmax() // 2,
            v.argmax() % 2 + 1,
            v.argmax().double() / 2,
            torch.vmap(torch.sin)(m),
        ),
    ),
}


@sweep("name", PROGRAMS, ["writes", "without_gradients"], slow=["by_value", "products"])
def test_as_in_pytorch(name):
    assert_as_undecorated(
        PROGRAMS[name], [(3,), (3, 3)], [normal(2, 1, 3), normal(2, 3, 3)]
    )


def test_ties_and_zeros_have_pytorchs_derivatives():
    def kinks(v):
        extremes = v.max(), v.amin(0), v.max(0).values, v.norm(math.inf), v.median()
        return (
            *extremes,
            v.norm(),
            v.norm(1),
            v.norm(3),
            v.prod(),
            v.std(),
            v.sort().indices,
        )

    points = torch.tensor(
        [[0.0, 0, 0], [1, 1, -1], [2, 0, 0], [3, 3, 3]], dtype=torch.float64
    )
    assert_as_undecorated(kinks, [(3,)], [points], order=1)


def test_distances_between_rows():
    assert_as_undecorated(
        lambda a, b: (torch.cdist(a, b), F.pdist(b)),
        [(2, 3), (4, 3)],
        [normal(2, 3), normal(5, 4, 3)],
        order=1,
    )


@pytest.mark.usefixtures("on_each_path")
def test_an_index_out_of_range_gives_nan():
    picked = qt.fuse("(3),()")(lambda v, k: v[k])
    found = picked(torch.tensor([5.0, 6, 7]), torch.tensor([-4, -3, 2, 3]))
    assert found.nan_to_num(0).tolist() == [0, 5, 7, 0]
