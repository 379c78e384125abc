import numpy as np
import pytest

import quatjax as qj

from assertions import close, units
from groups import for_each_group

torch = pytest.importorskip("torch")
qt = qj.torch


@for_each_group
@pytest.mark.slow
@pytest.mark.parametrize("method", ["AdamW", "LBFGS"])
def test_a_pytorch_parameter_is_learnt_and_restored(group, method, rng):
    maps, kind = (
        getattr(qj.torch, group.name),
        getattr(qj.torch.nn, f"{group.marker.__name__}Parameter"),
    )
    start, target = (maps.exp(group.twist(rng, *x)) for x in ((0.5, 2.0), (3.0, -3.0)))
    parameter = kind(start)
    close(parameter().detach(), start)
    rate, steps = (0.2, 150) if method == "AdamW" else (1, 3)
    options = (
        {"weight_decay": 0} if method == "AdamW" else {"line_search_fn": "strong_wolfe"}
    )
    optimizer = getattr(torch.optim, method)(parameter.parameters(), rate, **options)

    def loss():
        optimizer.zero_grad()
        value = maps.log(maps.compose(parameter(), maps.inverse(target))).square().sum()
        value.backward()
        return value

    for _ in range(steps):
        optimizer.step(loss)
    restored = kind(maps.identity(dtype=torch.float64))
    restored.load_state_dict(parameter.state_dict())
    close(maps.log(restored()).detach(), maps.log(target), 0.02)


@for_each_group
def test_decay_takes_a_pytorch_parameter_to_its_rotation_alone(group, rng):
    kind = getattr(qj.torch.nn, f"{group.marker.__name__}Parameter")
    start = np.array(group.exp(group.twist(rng, 2.0, sigma=-3)))
    parameter = kind(start)
    optimizer = torch.optim.SGD(parameter.parameters(), 0.5, weight_decay=1)
    for _ in range(50):
        (0 * parameter().sum()).backward()
        optimizer.step()
    wanted = np.array(group.identity())
    wanted[group.rotation] = start[group.rotation]
    close(parameter().detach(), wanted)
    with pytest.raises(ValueError, match="must be finite, with no zero"):
        kind(0 * start)


@pytest.mark.parametrize("name", ["SGD", "AdamW", "LBFGS"])
def test_a_parameter_follows_its_target_through_two_turns(name):
    pose = qt.nn.PoseParameter(qt.se3.identity(2, torch.float64))
    rate = {"SGD": 0.1, "AdamW": 0.03, "LBFGS": 0.5}[name]
    optimizer = getattr(torch.optim, name)(pose.parameters(), rate)
    for angle in np.r_[np.linspace(0, 4 * np.pi, 25), [4 * np.pi] * 10]:
        target = qt.from_rotvec(np.array([0.6, 0, 0.8]) * angle)

        if name == "LBFGS":  # its history holds for one objective
            optimizer.state.clear()

        def loss(target=target):
            optimizer.zero_grad()
            now = pose()
            value = qt.losses.squared_geodesic(now[:, :4], target).sum()
            value = value + (now[:, 4:] - 1).square().sum()
            value.backward()
            return value

        for _ in range(1 if name == "LBFGS" else 12):
            optimizer.step(loss)
        assert (pose()[:, :4] @ target).min() > 0.98
    close(pose().detach(), np.tile([1, 0, 0, 0, 1, 1, 1], (2, 1)), 0.01)


def test_a_parameter_starts_as_given_and_decay_does_not_turn_it(rng):
    q = torch.tensor(units(rng, 2, 3, 4))
    rotation = qt.nn.RotationParameter(3 * q)
    optimizer = torch.optim.AdamW(rotation.parameters(), 0.1, weight_decay=1)
    for _ in range(100):
        (0 * rotation().sum()).backward()
        optimizer.step()
    restored = qt.nn.RotationParameter(qt.identity((2, 3), torch.float64))
    restored.load_state_dict(rotation.state_dict())
    close(restored().detach(), q)
    with pytest.raises(ValueError, match="PoseParameter: `wxyz_xyz` must have shape"):
        qt.nn.PoseParameter(q)
    with pytest.raises(ValueError, match="no zero quaternion"):
        qt.nn.RotationParameter(0 * q)
