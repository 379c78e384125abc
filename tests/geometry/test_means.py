import numpy as np
import pytest
from scipy.linalg import logm

import quatjax as qj

from assertions import close
from groups import for_each_group
from marks import on_each_path


def samples_of(group, rng):
    """Far from the origin, about a half turn, and with scales from e⁻⁵ to e⁵."""
    twists = [group.twist(rng, rng.uniform(0, 1.2), x) for x in np.linspace(-5, 5, 7)]
    return np.array(group.retract(group.exp(30 * group.twist(rng, 0.1, 0)), twists))


@pytest.mark.filterwarnings("ignore:logm result may be inaccurate")  # by 1e-13
@for_each_group
@on_each_path("float64")
def test_the_logarithms_average_to_zero(on, group, rng):
    x, weights = samples_of(group, rng), rng.uniform(0.5, 2, 7)
    mean = on("stats.mean", x, weights, group=group.name)
    seen = np.linalg.solve(group.to_matrix(mean), group.to_matrix(x))
    close(np.average(list(map(logm, seen)), 0, weights), 0, 1e-11)


@pytest.mark.slow
@for_each_group
def test_a_sample_of_weight_zero_is_absent_and_a_bad_one_spoils_all(group, rng):
    x, weights = samples_of(group, rng), np.r_[0, np.ones(6)]
    wanted = qj.stats.mean(x, weights, group=group.name)
    for place, bad in ((-1, np.nan), (slice(None), 0), *[(-1, -1)] * group.scales):
        spoilt = x.copy()
        spoilt[0, place] = bad
        close(qj.stats.mean(spoilt, weights, group=group.name), wanted)
        assert np.isnan(qj.stats.mean(spoilt, weights + 1, group=group.name)).all()


@pytest.mark.slow
@for_each_group
def test_two_derivatives_at_equal_samples(group, rng):
    torch = pytest.importorskip("torch")
    x, weights = np.tile(group.exp(group.twist(rng, 1)), (3, 1)), rng.uniform(0.5, 2, 3)
    arguments = [torch.tensor(y, requires_grad=True) for y in (x, weights)]
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(
            lambda *xs: qj.torch.stats.mean(*xs, group=group.name),
            arguments,
            fast_mode=True,
        )
