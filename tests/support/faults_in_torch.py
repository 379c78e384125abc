"""PyTorch functions with the faults that people write. A comment marks the line to mend."""

import torch

from faults import Fault, V

ZERO, SOME = torch.zeros(3), torch.tensor(V)


def discarded_division(v):
    angle = v.norm()
    exact = torch.sin(angle / 2) / angle  # at fault
    scale = torch.where(angle < 1e-6, 0.5, exact)
    return torch.cat([torch.cos(angle / 2)[None], scale * v])


def clamped_trace(m):
    cosine = (m.diagonal().sum() - 1) / 2
    cosine = cosine.clamp(-1, 1)
    return torch.acos(cosine) ** 2  # at fault


class Head(torch.nn.Module):
    def forward(self, m):
        u, _, vh = torch.linalg.svd(m)  # at fault
        sign = torch.det(u @ vh).detach()
        return torch.cat([u[:, :2], u[:, 2:] * sign], 1) @ vh


def masked_series(v):
    squares = (v * v).sum(-1, keepdim=True)
    is_small = squares < 1e-8
    scale = torch.empty_like(squares)
    angles = squares[~is_small].sqrt()
    scale[~is_small] = torch.sin(angles / 2) / angles
    scale[is_small] = 1 - squares[is_small] / 48  # at fault
    return scale * v


def early_return(v):
    angle = v.norm()
    if angle < 1e-6:  # at fault
        return torch.eye(3)
    return torch.linalg.matrix_exp(torch.linalg.cross(torch.eye(3), v.expand(3, 3)))


def rebuilt_from_numbers(v):
    cos, sin = torch.cos(v[2]), torch.sin(v[2])
    turn = torch.tensor([[cos, -sin], [sin, cos]])  # at fault
    return turn @ v[:2]


def scaled_without_gradient(v):
    shifted = v - v.max().detach()
    with torch.no_grad():
        length = v.norm()  # at fault
    return shifted.softmax(0) * v / length


def written_through_data(v):
    unit = v.clone()
    unit.data /= v.norm()  # at fault
    return unit.relu() + unit


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, cotangent):
        (x,) = ctx.saved_tensors
        return -x.cos() * cotangent  # at fault


def rule_with_a_wrong_sign(v):
    return Sine.apply(v.clamp(-2, 2)) * v


class Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx, a, b):
        ctx.save_for_backward(b)
        return a * b

    @staticmethod
    def backward(ctx, cotangent):
        of_a = cotangent * ctx.saved_tensors[0]
        return of_a, None  # at fault


def rule_that_forgets_an_argument(v):
    return Product.apply(v[0], v[1])


class Swish(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x, gate := x.sigmoid())
        return x * gate

    @staticmethod
    def backward(ctx, cotangent):
        x, gate = ctx.saved_tensors
        return cotangent * gate * (1 + x * (1 - gate))  # at fault


def rule_with_a_saved_value(v):
    return Swish.apply(v)


def missing_label(v):
    labels = torch.tensor([1, torch.nan, 2])
    squares = (v - labels) ** 2  # at fault
    return torch.where(labels.isnan(), 0, squares).sum()


def clipping_hook(v):
    scaled = 10 * v
    if scaled.requires_grad:
        scaled.register_hook(lambda gradient: gradient.clamp(-1, 1))  # at fault
    return scaled**2


def variance_in_one_pass(v):
    v = v + 300
    mean = v.mean()
    variance = (v * v).mean() - mean * mean  # at fault
    return variance.log()


def slope_in_two_halves(v):
    rising = v.clamp(min=0)  # at fault
    return rising + torch.expm1(v.clamp(max=0))


FAULTS = [
    Fault(discarded_division, ZERO, "a discarded branch", "from_rotvec"),
    Fault(clamped_trace, torch.eye(3), "`acos` has an infinite slope", "matrices.angle"),
    Fault(Head(), torch.eye(3), "singular values", "matrices.nearest_rotation"),
    Fault(masked_series, torch.stack([SOME, ZERO]), "the branch that"),
    Fault(early_return, ZERO, "the branch that", "matrices.from_rotvec"),
    Fault(rebuilt_from_numbers, SOME, "`tensor` passes a value on"),
    Fault(scaled_without_gradient, SOME, "`no_grad` passes a value on"),
    Fault(written_through_data, SOME, "`data` passes a value on"),
    Fault(rule_with_a_wrong_sign, SOME, "the rule of this `autograd.Function`"),
    Fault(rule_that_forgets_an_argument, SOME, "is not its function's derivative"),
    Fault(rule_with_a_saved_value, SOME, "saved without one", order=2),
    Fault(missing_label, SOME, "in a constant or in data"),
    Fault(clipping_hook, SOME, "a hook"),
    Fault(variance_in_one_pass, 0.1 * SOME, "`log`"),
    Fault(slope_in_two_halves, ZERO, "`clamp` is at its bound"),
]
