import pytest

from quatjax._compiler.lowering import work

from assertions import close
from fused import agree, on_the_plain_path, qt, torch, value_and_gradient

pytest.importorskip("torch")

from quatjax._api.arguments import MATRIX, TWIST, VECTOR
from quatjax._api.array_function import array_function
from quatjax._backends.torch.fusion import binding, cpu, launch, plans, stages
from quatjax._geometry import se3
from quatjax._geometry.so3.action import rotate
from quatjax._geometry.so3.eigen import nearest_rotation
from quatjax.torch._calls import in_graphs


@in_graphs
@array_function("both", m=MATRIX, twist=TWIST, point=VECTOR)
def both(m, twist, point):
    return rotate(nearest_rotation(m), se3.apply(se3.exp(twist), point))


@pytest.fixture
def work_done(monkeypatch):
    """Hoists whatever can be, and collects the arithmetic of each launch."""
    done, caches = (
        [],
        (binding.binding_for, launch.launcher, plans._gradient_launcher, stages.loop_of),
    )
    compiled = cpu.compiled

    class Counting:
        def __init__(self, listing, signature):
            self.loop, self.work = compiled(listing, signature), work(listing)

        def launcher(self, batch, *layouts):
            run, total = (
                self.loop.launcher(batch, *layouts),
                self.work * torch.Size(batch).numel(),
            )
            return lambda tensors: (done.append(total), run(tensors))[1]

    monkeypatch.setattr(cpu, "WORK_OF_A_LAUNCH", 0)
    monkeypatch.setattr(cpu, "compiled", Counting)
    for cache in caches:
        cache.cache_clear()
    yield done
    for cache in caches:
        cache.cache_clear()


def randoms(*shapes):
    return [torch.randn(shape).double() for shape in shapes]


@pytest.mark.slow
def test_shared_work_and_its_pull_back_are_done_once(work_done):
    m, twist, point = randoms((20, 1, 3, 3), (30, 6), (20, 30, 3))
    got = value_and_gradient(both, [m, twist, point])
    shared, _ = sum(work_done), work_done.clear()
    value_and_gradient(both, [m.repeat(1, 30, 1, 1), twist.repeat(20, 1, 1), point])
    assert shared < sum(work_done) / 8
    agree(got, on_the_plain_path(both, [m, twist, point]), 1e3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (qt.se3.apply, [(7,), (200, 3)]),
        (qt.slerp, [(3, 1, 4), (4,), (50,)]),
        (lambda q, x: qt.rotate(q.expand(200, 4), x), [(4,), (3,)]),
    ],
)
def test_every_derivative_of_a_hoisted_call(function, shapes, work_done):
    first, *others = arguments = randoms(*shapes)

    def total(x):
        return function(x, *others).sin().sum()

    def results():
        each = torch.vmap(
            torch.func.grad(lambda x, y: function(x, *others[:-1], y).sum()), (None, 0)
        )
        second = torch.func.jacrev(torch.func.grad(total)), torch.func.hessian(total)
        per_sample = each(first, others[-1].expand(5, *others[-1].shape))
        return (
            *value_and_gradient(function, arguments),
            *(f(first) for f in second),
            per_sample,
        )

    function(*arguments)
    assert len(work_done) > 1
    agree(results(), qt.fusion(False)(results)(), 1e3)


@pytest.mark.usefixtures("work_done")
def test_a_shared_element_that_is_masked_adds_nothing():
    poses, points = randoms((3, 1, 7), (70, 3))
    padded, mask = [poses.clone(), points.clone()], torch.ones(3, 70, dtype=torch.bool)
    padded[0][1], padded[1][5], mask[1], mask[:, 5] = 0, torch.nan, False, False

    def kept(poses, points):
        return qt.se3.apply(poses, points)[mask]

    close(value_and_gradient(kept, padded), on_the_plain_path(kept, [poses, points]))
    mask[1, 0] = True
    _, of_poses, of_points = value_and_gradient(kept, padded)
    assert of_poses.isnan().any(-1).flatten().tolist() == [False, True, False]
    assert of_points.isnan().any(-1).nonzero().tolist() == [[0]]
