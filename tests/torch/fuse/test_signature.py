import numpy as np
import pytest

from fused import qt, torch

pytestmark = pytest.mark.usefixtures("on_each_path")


@qt.fuse(" (n, 3), (n,) , () ")
def centre(points, weights, scale):
    return scale * (weights @ points) / len(points)


@pytest.mark.parametrize(
    "text", ["", "3", "(3)(3)", "(3),", "(-1)", "(3,,)", "(2n)", "(...,3)"]
)
def test_a_bad_signature_is_refused(text):
    with pytest.raises(ValueError, match="`signature` must give the shape"):
        qt.fuse(text)


def test_a_forgotten_signature_is_refused():
    with pytest.raises(TypeError, match="must be a string"):
        qt.fuse(lambda x: x)


def test_letters_are_read_from_each_call():
    for n in (1, 2):
        found = centre(torch.ones(5, 1, n, 3), torch.ones(4, n), torch.tensor(2.0))
        torch.testing.assert_close(found, torch.full((5, 4, 3), 2.0))


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        (
            [(2, 4), (2,), ()],
            r"centre: `points` must have shape \(..., n, 3\).*got \(2, 4\)",
        ),
        ([(3,), (2,), ()], "`points` must have shape"),
        ([(2, 3), (3,), ()], "`weights` must have shape .* with n = 2"),
        ([(5, 2, 3), (2,), (4,)], r"must broadcast, got `points` \(5,\).*`scale` \(4,\)"),
    ],
)
def test_a_wrong_shape_is_named(shapes, message):
    with pytest.raises(ValueError, match=message):
        centre(*map(torch.ones, shapes))


def test_a_wrong_count_or_type_is_named():
    points = torch.ones(2, 3)
    for arguments in ([points], [points] * 4):
        with pytest.raises(TypeError, match="takes 3 positional arguments"):
            centre(*arguments)
    with pytest.raises(TypeError, match="`weights` must hold real numbers"):
        centre(points, torch.ones(2) * 1j, points[0, 0])
    with pytest.raises(TypeError, match="`scale` must hold real numbers"):
        centre(points, [1, 1], "two")


def test_numbers_from_the_host_take_the_tensors_type():
    points = torch.ones(2, 3, dtype=torch.float64)
    assert centre(points, [1, 1], 0.1)[0].item() == 0.1
    assert centre(points.float(), np.ones(2), 3).dtype == torch.float32
    assert centre(np.ones((2, 3)), [1, 1], 0.1)[0].item() == 0.1
    assert centre([[1, 2, 3]], torch.tensor([2]), 1).tolist() == [2.0, 4.0, 6.0]
    assert qt.fuse("()")(lambda t: t * points[0])(0.1)[0].item() == 0.1


def test_masks_labels_and_indices_keep_their_types():
    @qt.fuse("(3),(3),(),(2)")
    def chosen(v, mask, label, indices):
        return torch.where(~mask, 0, v).sum() + v[label], v[indices], label + 1

    found = chosen([1.0, 2, 4], [True, False, True], torch.tensor([0, 1]), [2, 0])
    wanted = torch.tensor([6.0, 7]), torch.tensor([[4.0, 1]] * 2), torch.tensor([1, 2])
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_types_are_computed_in_float32(half):
    weight = torch.ones(1, dtype=half, requires_grad=True)
    gap = qt.fuse("(1),()")(lambda x, big: (x * weight + big) - big)
    x, big = torch.full((2, 1), 0.5, dtype=half), torch.tensor(4096, dtype=half)
    torch.testing.assert_close(gap(x, big), x)
    gap(x, big).sum().backward()
    torch.testing.assert_close(weight.grad, torch.ones(1, dtype=half))
    assert gap(x, big.float()).dtype == torch.float32
    assert gap(x, big.double()).dtype == torch.float64


def test_a_cast_inside_is_kept():
    table = torch.tensor([2.0**30], dtype=torch.float64)
    found = qt.fuse("(1)")(lambda x: ((x.double() + table - table).float(), x + table))(
        torch.tensor([1.5])
    )
    torch.testing.assert_close(found, (torch.tensor([1.5]), table + 1.5), rtol=0, atol=0)


def test_the_device_is_kept():
    weight = torch.ones(3)
    shifted = qt.fuse("(3)")(
        lambda x: x * weight.to(x.device) + torch.ones(3, device=x.device)
    )
    assert shifted(torch.ones(2, 3, device="meta")).is_meta
    with pytest.raises(ValueError, match="on one device"):
        centre(torch.ones(2, 3, device="meta"), torch.ones(2), 1)
