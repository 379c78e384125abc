"""Seeded random programs, against the undecorated function."""

import random

from fused import qt, torch
from marks import sweep
from undecorated import assert_as_undecorated, normal

F = torch.nn.functional


def overwritten(a, b):
    out = a.clone()
    view = out[1:]
    out[0] = b[2]
    view *= b[:2]
    out[[2, 1]] = torch.stack([view[0] + 1, b.sum()])
    return out


def framed(a, b):
    m = torch.eye(3, dtype=a.dtype)
    m[:, 0], m[2, 1:] = a, b[:2]
    return m.T @ b


# Each takes two vectors of three, gives another, and stays of moderate size.
STEPS = [
    *(
        torch.add,
        torch.sub,
        torch.mul,
        torch.maximum,
        torch.linalg.cross,
        overwritten,
        framed,
    ),
    lambda a, b: a / (1 + b.square()),
    lambda a, b: torch.where(a > 0.1, b.sin(), a.cos()),
    lambda a, b: torch.atan2(a, b.exp()),
    lambda a, b: (a.abs() + 0.5) ** b.tanh(),
    lambda a, b: a.clamp(-0.5, 0.7) + F.relu(b - 0.1),
    lambda a, b: F.softplus(a) * b.sigmoid(),
    lambda a, b: a.softmax(0) * b.logsumexp(0),
    lambda a, b: F.normalize(a + 0.3, dim=0) * (b + 0.2).norm(),
    lambda a, b: torch.cat([a[1:], b[None].mean(1)]).cumsum(0),
    lambda a, b: torch.einsum("i,j,j->i", a, b.tanh(), b.flip(0)),
    lambda a, b: a.detach() * b,
    lambda a, b: a[b.argmax()] - b,
    lambda a, b: qt.rotate(qt.from_rotvec(a), b),
    lambda a, b: qt.se3.exp(torch.cat([a, b]))[4:],
    lambda a, b: qt.to_matrix(qt.from_euler(torch.stack([a, b]), "xyz")).sum(0) @ a,
    lambda a, b: qt.to_rotvec(qt.slerp(qt.from_mrp(a), qt.from_rotvec(b), 0.3)),
]


@sweep("seed", range(60), ["0"], slow=["1"])
def test_random_programs(seed):
    rng, weight = random.Random(seed), normal(3).requires_grad_()
    plan = [
        (rng.choice(STEPS), -1 - rng.randrange(2), rng.randrange(k + 4)) for k in range(8)
    ]

    def program(m, v):
        values = [weight, *m, v]
        for step, first, second in plan:
            values.append(step(values[first], values[second]))
        return values[-1], torch.stack(values[-3:]).square().mean()

    batches = rng.choice([((), (3,)), ((2, 1), (2,)), ((3,), (3,))])
    arguments = [normal(*batches[0], 2, 3), normal(3, *batches[1]).movedim(0, -1)]
    assert_as_undecorated(program, [(2, 3), (3,)], arguments, [weight])
